"""What scripted agents score on AgentBench's standard sets. Nothing here is timed."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from bench.targets import SHARED, Target
from hbench.agents.shell.items import Item, read_items
from tests.support.agents import (
    database_calls,
    database_reference,
    final_answer,
    mariadb,
    shell_calls,
    shell_reference,
)
from tests.support.command import Hbench
from tests.support.tool_agents import CallingServer, call

DATABASE = SHARED / "data/agentbench/dbbench/standard.jsonl"
SHELL = SHARED / "data/agentbench/os_interaction"


def measure() -> Iterator[Target]:
    yield from _database("SQLite")
    with mariadb() as server:
        yield from _database("MariaDB", f"dataset.url={server.url}")
    yield from _shell()
    yield from _with_calls()


def _database(engine: str, *arguments: str) -> Iterator[Target]:
    arguments = ("dataset=dbbench", f"dataset.path={DATABASE}", *arguments)
    scores, seen = _play(database_reference(DATABASE), arguments)
    missed = [score for score in scores if score["outcome"] != "correct"]
    writes = [score["id"] for score in missed if score["subset"] != "SELECT"]
    measured = f"{200 - len(writes)} of 200, missing {', '.join(writes)}"
    yield Target(f"{engine}, reference writes", measured, "97%", len(writes) <= 6)
    reads = Counter(_kind_of_miss(seen[score["id"]]) for score in missed if score["subset"] == "SELECT")
    yield Target(f"{engine}, reference reads", f"{100 - reads.total()} of 100; misses: {dict(reads)}")
    yield _idle(engine, final_answer([]), arguments)


def _kind_of_miss(history: list[dict[str, str]]) -> str:
    shown = history[4]["content"]
    return "no rows" if shown in ("[]", "[(None,)]") else "other rows" if shown[0] == "[" else "an error"


def _shell() -> Iterator[Target]:
    arguments = ("dataset=os_interaction", f"dataset.path={SHELL}")
    scores, _ = _play(shell_reference(SHELL), arguments)
    yield Target("shell items that can run", f"{len(scores)} of 144", "100", len(scores) >= 100)
    examples = {index for index, item in read_items(SHELL).items() if isinstance(item, Item) and item.example}
    missed = [score["id"] for score in scores if score["id"] in examples and score["outcome"] != "correct"]
    measured = f"{len(examples) - len(missed)} of {len(examples)}, missing {', '.join(missed)}"
    yield Target("shell, examples", measured, "90%", len(missed) <= 0.1 * len(examples))
    yield _idle("shell", "Act: finish", arguments)


def _with_calls() -> Iterator[Target]:
    arguments = ("dataset=dbbench_fc", f"dataset.path={DATABASE}")
    scores, _ = _play(database_calls(DATABASE), arguments)
    solved = Counter(score["subset"] == "SELECT" for score in scores if score["outcome"] == "correct")
    yield Target("dbbench_fc, reference writes", f"{solved[False]} of 200", "97%", solved[False] >= 194)
    yield Target("dbbench_fc, reference reads", f"{solved[True]} of 100")
    yield _idle("dbbench_fc", [call("commit_final_answer", answers=[])], arguments)
    arguments = ("dataset=os_interaction_fc", f"dataset.path={SHELL}")
    scores, _ = _play(shell_calls(SHELL), arguments)
    passed = sum(score["outcome"] == "correct" for score in scores)
    yield Target("os_interaction_fc, examples", f"{passed} of {len(scores)}", "107", passed >= 107)
    yield _idle("os_interaction_fc", [call("finish_action")], arguments)


def _idle(what: str, reply: Any, arguments: tuple[str, ...]) -> Target:
    scores, _ = _play(lambda body: reply, arguments)
    solved = sum(score["outcome"] == "correct" for score in scores)
    return Target(f"{what}, doing nothing", f"{solved} of {len(scores)}", "about 0", solved <= 2)


def _play(agent: Callable[[Any], Any], arguments: tuple[str, ...]) -> tuple[list[Any], dict[str, Any]]:
    """Each score, and each transcript by id."""
    with TemporaryDirectory() as folder, closing(CallingServer(agent)) as server:
        result = Hbench(Path(folder))(*server.arguments, *arguments, f"run_dir={folder}/run")
        return result.scores, {line["id"]: line["details"]["history"] for line in result.predictions}
