"""Replays a recording, the gold calls and an idle agent on all of BFCL multi-turn. Nothing is timed."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from bench.targets import SHARED, Target
from hbench.agents.bfcl.dataset import SUBSETS
from tests.support import read_jsonl, write_jsonl
from tests.support.bfcl_multi_turn import gold_rows, verdict_of
from tests.support.command import Hbench

DATA = SHARED / "data/bfcl_multi_turn"


def measure() -> Iterator[Target]:
    recorded = [row for path in sorted(DATA.glob("recorded/*")) for row in read_jsonl(path)]
    verdicts = _replay(recorded)
    same = sum(verdicts[row["id"]] == row["error_type"] for row in recorded)
    yield Target(
        "recorded verdicts and kinds of error", f"{same} agree, {_passed(verdicts)} pass", "800", same == 800
    )
    gold = [row for subset in SUBSETS for row in gold_rows(DATA, subset)]
    passed = _passed(_replay(gold))
    yield Target("gold calls", f"{passed} pass", "800", passed == 800)
    passed = _passed(_replay([row | {"result": [[]] * len(row["result"])} for row in gold]))
    yield Target("doing nothing", f"{passed} pass", "0", passed == 0)


def _passed(verdicts: dict[str, str | None]) -> int:
    return sum(verdict is None for verdict in verdicts.values())


def _replay(rows: list[dict[str, Any]]) -> dict[str, str | None]:
    with TemporaryDirectory() as folder:
        model = "model=replay", f"model.path={write_jsonl(f'{folder}/rows.jsonl', rows)}"
        dataset = "dataset=bfcl_multi_turn", f"dataset.path={DATA}"
        result = Hbench(Path(folder))(*model, *dataset, f"run_dir={folder}/run")
        return {score["id"]: verdict_of(score) for score in result.scores}
