"""ALFWorld's walkthroughs through hbench's loop, on the real TextWorld. Nothing here is timed."""

import subprocess
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from bench.targets import SHARED, WORK, Target
from tests.support.alfworld import list_of, walker, walkthroughs
from tests.support.command import Hbench
from tests.support.tool_agents import CallingServer

GAMES = SHARED / "data/alfworld"
_HOME = WORK / "alfworld"  # an environment of its own, since the packages are GPL and compile for minutes
_PYTHON = _HOME / "bin/python"


def measure() -> Iterator[Target]:
    if not (_HOME / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", "--clear", _HOME], check=True)
        packages = ["textworld[pddl]==1.8.0", "alfworld==0.4.2"]
        subprocess.run([_PYTHON, "-m", "pip", "install", "--quiet", *packages], check=True)
        (_HOME / "installed").touch()
    rows = walkthroughs(GAMES)
    one_of_each_kind = list({row["game"].split("/")[2].split("-")[0]: row for row in rows}.values())
    for dataset, games in (("alfworld_fc", one_of_each_kind), ("alfworld", rows)):
        counts = sum((_play(dataset, batch) for batch in _told_apart(games)), Counter[str]())
        for what in ("won", "as recorded"):
            yield Target(
                f"{dataset}, {what}", f"{counts[what]} of {len(games)}", "all", counts[what] == len(games)
            )


def _scene(row: dict[str, Any]) -> str:
    return "Here is your task. " + "\n".join(row["intro"].split("\n\n")[1:])


def _told_apart(rows: list[Any]) -> Iterator[dict[str, Any]]:
    """Batches in which no two games open alike, since the opening is all that an agent knows a game by."""
    alike = defaultdict(list)
    for row in rows:
        alike[_scene(row)].append(row)
    for place in range(max(map(len, alike.values()))):
        yield {scene: each[place] for scene, each in alike.items() if place < len(each)}


def _play(dataset: str, batch: dict[str, Any]) -> Counter[str]:
    def agent(body: Any) -> Any:
        said = (_without_offer(each["content"] or "") for each in body["messages"])
        return walker(next(batch[each] for each in said if each in batch))(body)

    with TemporaryDirectory() as folder, closing(CallingServer(agent)) as server:
        games = list_of(batch.values(), f"{folder}/games.json")
        data = (
            f"dataset={dataset}",
            f"dataset.path={GAMES}",
            f"dataset.games={games}",
            f"dataset.python={_PYTHON}",
        )
        result = Hbench(Path(folder))(*server.arguments, *data, "model.batch_size=4", f"run_dir={folder}/run")
        counts = Counter(won=result.headline["correct"])
        for line in result.predictions:
            told = [each["content"] for each in line["details"]["history"] if each["role"] != "assistant"]
            opening, *seen = (each for each in told if " AVAILABLE ACTIONS: " in each)
            row = batch[_without_offer(opening)]
            same = [
                step["observation"].endswith(_without_offer(each))
                for step, each in zip(row["steps"], seen, strict=False)
            ]
            offered = opening.partition(" AVAILABLE ACTIONS: ")[2].splitlines()
            counts["as recorded"] += offered == row["admissible"] and same == [True] * len(row["steps"])
    return counts


def _without_offer(text: str) -> str:
    return text.partition(" AVAILABLE ACTIONS: ")[0]
