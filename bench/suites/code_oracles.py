"""Published solutions, scored whole by the code benchmarks, against their labels. The tests take a slice."""

import json
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from bench.targets import HBENCH, SHARED, Target
from hbench.files import read_rows

DATA = SHARED / "data"
# These failed an older edition of MBPP+, which the labels are of, and pass the current one.
NOW_PASS = {"Mbpp/2", "Mbpp/111", "Mbpp/160", "Mbpp/579"}
NOW_PASS |= {"Mbpp/803"}  # a right function, followed by a test that the output limit cut off
FAIL_PUBLIC_TESTS = {
    *("2730", "3608", "3627", "3699", "abc314_e", "abc318_d", "abc333_e", "abc340_e", "abc358_e"),
    *("abc364_f", "abc366_f", "arc181_a", "arc183_d", "arc186_d"),
}

# The sets whose recorded replies are not one for each row.
_OTHER_ROWS = {
    "mbpp_plus": ("evalplus/MbppPlus.jsonl.gz", "task_id"),
    "livecodebench": ("livecodebench/livecodebench.jsonl", "question_id"),
}

Recorded = dict[str, list[tuple[str, bool]]]  # by id, each reply and whether it should pass


def recorded(name: str, data: Path = DATA) -> Recorded:
    if name == "livecodebench":
        rows = json.loads((data / "livecodebench/o1-mini_eval_all.json").read_text())
        return {
            row["question_id"]: [(row["output_list"][0], row["question_id"] not in FAIL_PUBLIC_TESTS)]
            for row in rows
        }
    if name.startswith("cruxeval"):
        path = data / f"cruxeval/sample_scored_codellama-7b_temp0.2_{name.partition('_')[2]}.json"
        scored = json.loads(path.read_text())
        return {
            id: list(zip(scored["raw_generations"][id], labels, strict=True))
            for id, labels in scored["raw_scored_generations"].items()
        }
    path = data / f"evalplus/qwen2.5-coder-7b-base/{name.removesuffix('_plus')}/generated_eval_results.json"
    return {
        id: [(row["solution"], id in NOW_PASS or row["base_status"] == row["plus_status"] == "pass")]
        for id, (row,) in json.loads(path.read_text())["eval"].items()
    }


def _outcomes(name: str, replies: Recorded, folder: Path) -> dict[str, list[bool]]:
    """Replays the replies through the command."""
    benchmark = [f"dataset={name}", f"data_root={DATA}"]
    if name in _OTHER_ROWS:
        file, column = _OTHER_ROWS[name]
        ids = (row.values[column] for row in read_rows(DATA / file))
        replies = {id: replies.get(id, [("", False)]) for id in ids}
    lines = [
        json.dumps({"id": id, "repeat": repeat, "prediction": reply})
        for id, draws in replies.items()
        for repeat, (reply, _) in enumerate(draws)
    ]
    (path := folder / f"{name}.jsonl").write_text("\n".join(lines))
    command = [*HBENCH, "model=replay", f"model.path={path}", *benchmark, f"run_dir={folder / name}"]
    subprocess.run(command, cwd=folder, capture_output=True, check=True)
    (scores,) = (folder / name).glob("scores/*/*.jsonl")
    return {
        score["id"]: [draw["outcome"] == "correct" for draw in score.get("repeats", [score])]
        for score in map(json.loads, scores.read_text().splitlines())
    }


def _largest_result_fits() -> Target:
    """Mbpp/255's reference solution, whose result fits in the sandbox once but not twice."""
    file, _ = _OTHER_ROWS["mbpp_plus"]
    (row,) = (row.values for row in read_rows(DATA / file) if row.values["task_id"] == "Mbpp/255")
    with tempfile.TemporaryDirectory() as folder:
        outcomes = _outcomes("mbpp_plus", {"Mbpp/255": [(row["canonical_solution"], True)]}, Path(folder))
    passed = outcomes["Mbpp/255"] == [True]
    return Target(
        "mbpp_plus: the reference solution of Mbpp/255", "passes" if passed else "fails", "passes", passed
    )


def measure() -> Iterator[Target]:
    yield _largest_result_fits()
    for name in ("humaneval_plus", "mbpp_plus", "livecodebench", "cruxeval_input", "cruxeval_output"):
        replies = recorded(name)
        with tempfile.TemporaryDirectory() as folder:
            outcomes = _outcomes(name, replies, Path(folder))
        pairs = [
            (passed, label)
            for id in outcomes.keys() & replies.keys()
            for passed, (_, label) in zip(outcomes[id], replies[id], strict=True)
        ]
        differing = sum(passed != label for passed, label in pairs)
        measured = (
            f"{sum(passed for passed, _ in pairs):,} of {len(pairs):,} pass, {differing} against their label"
        )
        yield Target(name, measured, "none against its label", bool(pairs) and not differing)
