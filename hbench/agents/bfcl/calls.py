"""Reads BFCL's gold calls and results files. Calls written as Python are parsed, and never evaluated."""

import ast
import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hbench._settings import as_list
from hbench.agents.recordings import Recordings
from hbench.agents.tool_episode import AGENT
from hbench.agents.tools import is_readable
from hbench.errors import InputError
from hbench.files import Row, as_text, read_rows, shown
from hbench.records import Reply, ToolCall

_TAGGED_CALL = re.compile(r"<tool_call>(.*?)</tool_call>", re.DOTALL)
# What reading a call raises when it is none.
NO_CALL = (SyntaxError, ValueError, TypeError, LookupError, AttributeError, RecursionError, MemoryError)


class PythonCall(NamedTuple):
    name: str
    positional: list[Any]
    named: dict[str, Any]


def python_calls(text: str) -> list[PythonCall]:
    """The calls in `f(1, b="x"), g()`, with or without brackets around them."""
    node = ast.parse(text.strip("`\n "), mode="eval").body
    calls = []
    for call in node.elts if isinstance(node, ast.List | ast.Tuple) else [node]:
        if not isinstance(call, ast.Call):
            raise ValueError("no call")
        named = {str(keyword.arg): _literal(keyword.value) for keyword in call.keywords}
        calls.append(PythonCall(ast.unparse(call.func), list(map(_literal, call.args)), named))
    return calls


def _literal(node: ast.expr) -> Any:
    return node.id if isinstance(node, ast.Name) else ast.literal_eval(node)  # a bare word is text


def read_results(path: Path) -> Recordings:
    """The rows of `id` and `result` in a file, or in a folder's multi-turn files."""
    files = sorted(path.rglob("*multi_turn*.json*")) if path.is_dir() else [path]
    if not (rows := [row for file in files for row in read_rows(file)]):
        raise InputError(f"{path} has no multi-turn results. Give a file of rows with id and result.")
    native = any(isinstance(reply, list | dict) and reply for row in rows for reply in _all_replies(row))
    recordings: Recordings = {}
    for row in rows:
        if (id := as_text(row.require("id"))) in recordings:
            raise row.error(f"{shown(id)} has an earlier row too. Give one model's results, each once.", "id")
        recordings[id] = [{AGENT: _replies(row, native=native)}]
    return recordings


def _all_replies(row: Row) -> Iterator[Any]:
    if isinstance(result := row.require("result"), list):
        yield from (reply for turn in result for reply in as_list(turn))


def _replies(row: Row, *, native: bool) -> list[Reply]:
    """The model's replies in order, with one at the end of each turn that ends it."""
    if not isinstance(result := row.require("result"), list):  # the authors' program saves its error there
        return [Reply(error=f"The recorded episode failed: {as_text(result)[:200]}")]
    replies = []
    for turn in result:
        if not isinstance(turn, list):
            raise row.error(f"{shown(turn)} is no turn. Write each turn as a list of replies.", "result")
        said = [_reply(each, native=native) for each in turn]
        # The authors pass over a reply that has no calls, or one that cannot be read.
        calling = [reply for reply in said if reply.tool_calls and all(map(is_readable, reply.tool_calls))]
        replies += [*calling, said[-1] if said and not (calling and said[-1] is calling[-1]) else Reply()]
    return replies


def _reply(recorded: Any, *, native: bool) -> Reply:
    try:
        if isinstance(recorded, str):
            calls = [] if native else _calls_in_text(recorded)
        else:
            calls = [pair for call in as_list(recorded) for pair in call.items()]
        if calls:
            return Reply(tool_calls=[ToolCall(name, _json(arguments)) for name, arguments in calls])
    except NO_CALL:
        pass
    return Reply(text=as_text(recorded or ""))


def _calls_in_text(text: str) -> Sequence[tuple[str, Any]]:
    """The calls of a model that was prompted for them, or whose tags the authors' program parsed itself."""
    if tagged := _TAGGED_CALL.findall(text):
        return [(str(call["name"]), call["arguments"]) for call in map(json.loads, tagged)]
    return [(call.name, call.named) for call in python_calls(text)]


def _json(arguments: Any) -> str:
    return arguments if isinstance(arguments, str) else json.dumps(arguments)
