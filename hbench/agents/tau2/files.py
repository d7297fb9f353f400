"""Reads τ²-bench's data folder, and its results files."""

import json
import re
import tomllib
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from hbench._settings import PositiveInt
from hbench._text import suggest
from hbench.agents.recordings import Recordings, Script
from hbench.agents.tau2.airline import Airline
from hbench.agents.tau2.records import Database, Domain, tools_of
from hbench.agents.tau2.retail import Retail
from hbench.agents.tau2.task import Task
from hbench.agents.tau2.telecom import Telecom
from hbench.agents.tool_episode import AGENT
from hbench.agents.tools import Tool
from hbench.errors import InputError, MissingDataError
from hbench.files import read_json, read_text
from hbench.records import Reply, ToolCall

Shape = TypeVar("Shape")
Schemas = dict[str, dict[str, Any]]  # by the tool's name

CUSTOMER, JUDGE = "customer", "judge"
STOP = "###STOP###"
DOMAINS: dict[str, type[Domain]] = {kind.name: kind for kind in (Retail, Airline, Telecom)}

_PLACEHOLDER = re.compile(r"\{(\w+)\}")
_REMEDY = "Set dataset.path to τ²-bench's checkout, or to its data/tau2 folder."
# Why the authors' program gave an episode up, where the agent was not at fault.
_FAILURES = ("user_error", "infrastructure_error", "unexpected_error", "timeout")


class StopTool(msgspec.Struct):
    name: str = "done"
    description: str = "Call it once the ticket is solved, to finish."


class Prompts(msgspec.Struct):
    """hbench's wording of the protocol. A `prompts.json` in the data folder replaces it."""

    agent_instruction: str = (
        "You work in customer service. Help the customer, and keep to the policy below at all times.\n"
        "Each turn, either write to the customer or call a tool, never both."
    )
    agent_system: str = (
        "<instructions>\n{agent_instruction}\n</instructions>\n<policy>\n{domain_policy}\n</policy>"
    )
    solo_instruction: str = (
        "You work in customer service. Solve the ticket below, and keep to the policy at all times.\n"
        "The customer cannot be reached, so act only by calling tools.\n"
        "Once it is solved, call `{stop_function_name}`, and nothing else in that turn."
    )
    solo_system: str = agent_system + "\n<ticket>\n{ticket}\n</ticket>"
    solo_stop_tool: StopTool = msgspec.field(default_factory=StopTool)
    user_system: str = "{global_user_sim_guidelines_with_persona}\n\n<scenario>\n{instructions}\n</scenario>"
    greeting: str = "Hello, how can I help?"
    judge_system: str = (
        "You are given a conversation between an agent and a customer, and outcomes that were expected of "
        "it. Decide for each outcome by itself whether the agent met it. Reply with JSON alone, with one "
        "entry for each: "
        '{"results": [{"expectedOutcome": "...", "reasoning": "...", "metExpectation": true}]}'
    )
    judge_user: str = "The conversation:\n{trajectory_str}\n\nThe expected outcomes:\n{nl_assertions}"


def filled(template: str, **values: str) -> str:
    return _PLACEHOLDER.sub(lambda found: values.get(found[1], found[0]), template)


def _shaped(value: Any, shape: type[Shape], path: Path, what: str) -> Shape:
    try:
        return msgspec.convert(value, shape)
    except msgspec.ValidationError as error:
        raise InputError(f"{path} is not {what}. {error}.") from None


class DataFolder:
    """One domain's files. The authors' checkout has no `tools.json` or `prompts.json`."""

    def __init__(self, path: str | None, domain: str) -> None:
        if not path:
            raise MissingDataError(f"τ²-bench's data is not part of hbench. {_REMEDY}")
        given = Path(path).expanduser().absolute()
        roots = [given, given / "tau2", given / "data" / "tau2", *given.parents[:2]]
        root = next((root for root in roots if given.is_dir() and (root / "domains" / domain).is_dir()), None)
        if root is None:
            raise MissingDataError(f"{path} has no folder domains/{domain}. {_REMEDY}")
        self.kind, self._root, self._folder = DOMAINS[domain], root, root / "domains" / domain
        self.has_prompts = (root / "prompts.json").is_file()
        self.has_schemas = (self._folder / "tools.json").is_file()

    def tasks(self, name: str, split: str | None) -> list[Task]:
        path = self._file(name)
        tasks = _shaped(read_json(path), list[Task], path, "a list of τ²-bench tasks")
        listing = self._folder / "split_tasks.json"
        if split is None or (split == "base" and not listing.is_file()):  # early editions have no splits
            return tasks
        splits = _shaped(
            read_json(self._file(listing.name)), dict[str, set[str]], listing, "a list of splits"
        )
        if split not in splits:
            raise InputError(f"dataset.split={split} is not in {listing}. {suggest(split, splits)}")
        return [task for task in tasks if task.id in splits[split]]

    @cached_property
    def database(self) -> Database:
        if self.kind is Telecom:
            path = self._file("db.toml")
            database = _toml(path) | {"user_db": _toml(self._file("user_db.toml"))}
        else:
            database = read_json(path := self._file("db.json"))
        try:
            self.kind(database)
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(f"{path} is not the {self.kind.name} database ({error!r}). {_REMEDY}") from None
        return database

    @cached_property
    def prompts(self) -> Prompts:
        path = self._root / "prompts.json"
        return (
            _shaped(read_json(path), Prompts, path, "τ²-bench's prompts") if self.has_prompts else Prompts()
        )

    def policy(self, *, solo: bool) -> str:
        if self.kind is not Telecom:
            return read_text(self._file("policy.md"))
        main = read_text(self._file("main_policy_solo.md" if solo else "main_policy.md"))
        manual = read_text(self._file("tech_support_manual.md"))
        return (
            f"<main_policy>\n{main}\n</main_policy>\n<tech_support_policy>\n{manual}\n</tech_support_policy>"
        )

    @cached_property
    def guidelines(self) -> str:
        name = "simulation_guidelines_tools.md" if self.kind is Telecom else "simulation_guidelines.md"
        return read_text(self._file(name, self._root / "user_simulator")).replace("<PERSONA_GUIDELINES>", "")

    @cached_property
    def agent_schemas(self) -> Schemas:
        return self._schemas("tools.json", self.kind(self.database))

    @cached_property
    def customer_schemas(self) -> Schemas:
        side = self.kind(self.database).customer_side
        return self._schemas("user_tools.json", side) if side else {}

    def _schemas(self, name: str, holder: object) -> Schemas:
        own = {method.__name__: Tool.of(method).schema for method in tools_of(holder)}
        if not self.has_schemas:
            return own
        path = self._file(name)
        listed = _shaped(read_json(path), list[dict[str, Any]], path, "a list of tools")
        schemas = {str(each.get("function", each).get("name")): each.get("function", each) for each in listed}
        for stranger in schemas.keys() - own.keys():
            raise InputError(f"{path} has a tool {stranger}, which hbench lacks. Use τ²-bench 1.0.1's data.")
        return schemas

    def _file(self, name: str, folder: Path | None = None) -> Path:
        plain = (folder or self._folder) / Path(name).expanduser()
        for path in (plain, plain.with_name(f"{plain.name}.gz")):
            if path.is_file():
                return path
        raise MissingDataError(f"{plain} does not exist. {_REMEDY}")


def _toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML ({error}). Get the file again.") from None


class _Call(msgspec.Struct):
    name: str
    arguments: Any = {}
    id: str | None = None


class _Usage(msgspec.Struct):
    prompt_tokens: int | None = None
    completion_tokens: int | None = None


class _Message(msgspec.Struct):
    role: str
    content: str | None = None
    tool_calls: list[_Call] | None = None
    usage: _Usage | None = None


class _Simulation(msgspec.Struct):
    task_id: str | int
    messages: list[_Message] | None
    trial: int | None = None
    termination_reason: str | None = None


class _Part(msgspec.Struct):
    implementation: str = ""
    domain_name: str | None = None
    llm: str | None = None


class _Info(msgspec.Struct):
    max_steps: PositiveInt | None = None
    max_errors: PositiveInt | None = None
    agent_info: _Part = msgspec.field(default_factory=_Part)
    user_info: _Part = msgspec.field(default_factory=_Part)
    environment_info: _Part = msgspec.field(default_factory=_Part)


class _ResultsFile(msgspec.Struct):
    tasks: list[Task]
    simulations: list[_Simulation]
    info: _Info = msgspec.field(default_factory=_Info)


@dataclass
class Results:
    """What a results file says was played. Its rewards, and its tools' results, are not read."""

    tasks: list[Task]  # those that have an episode
    unplayed: int
    trial_counts: set[int]  # how many episodes the tasks have
    solo: bool
    max_steps: int | None
    max_errors: int | None
    customer: str | None


def read_results(path: Path, domain: str, stop_tool: str) -> tuple[Results, Recordings]:
    file = _shaped(read_json(path), _ResultsFile, path, "a τ²-bench results file, with tasks and simulations")
    info = file.info
    if not (played_on := info.environment_info.domain_name or domain).startswith(domain):
        remedy = f"Use dataset=tau2_{played_on}." if played_on in DOMAINS else "hbench lacks that domain."
        raise InputError(f"{path} was played on the {played_on} domain, not {domain}. {remedy}")
    solo = "solo" in info.agent_info.implementation or info.user_info.implementation == "dummy_user"
    recordings: Recordings = defaultdict(list)
    for simulation in sorted(file.simulations, key=lambda each: each.trial or 0):
        recordings[str(simulation.task_id)].append(_script(simulation, stop_tool if solo else None))
    for stranger in recordings.keys() - {task.id for task in file.tasks}:
        raise InputError(
            f"{path} has an episode of task {stranger!r}, but not that task. Add it to its tasks."
        )
    if not (tasks := [task for task in file.tasks if task.id in recordings]):
        raise InputError(f"{path} has no simulations. Give a results file with at least one.")
    unplayed = len(file.tasks) - len(tasks)
    counts = set(map(len, recordings.values()))
    results = Results(tasks, unplayed, counts, solo, info.max_steps, info.max_errors, info.user_info.llm)
    return results, dict(recordings)


def _script(simulation: _Simulation, stop_tool: str | None) -> Script:
    """Both parties' replies. `stop_tool` is given in solo mode, whose recordings show its call as text."""
    script: Script = {AGENT: []} if stop_tool else {AGENT: [], CUSTOMER: []}
    for place, message in enumerate(simulation.messages or ()):
        role = {"assistant": AGENT, "user": CUSTOMER}.get(message.role)
        if (
            role is None or role not in script or (place == 0 and role == AGENT and not stop_tool)
        ):  # the greeting
            continue
        calls = [
            ToolCall(
                call.name,
                call.arguments if isinstance(call.arguments, str) else json.dumps(call.arguments),
                call.id,
            )
            for call in message.tool_calls or ()
        ]
        text, usage = message.content or "", message.usage or _Usage()
        if stop_tool and not calls and STOP in text:
            text, calls = "", [ToolCall(stop_tool, "{}")]
        script[role].append(
            Reply(
                text=text,
                tool_calls=calls,
                input_tokens=usage.prompt_tokens,
                output_tokens=usage.completion_tokens,
            )
        )
    if simulation.termination_reason in _FAILURES:
        for replies in script.values():
            replies.append(Reply(error=f"The recorded episode ended with {simulation.termination_reason}."))
    return script
