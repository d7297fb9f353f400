"""What users' programs and stored runs depend on."""

import json
import shutil

import pytest

from hbench.cli.exits import INTERRUPTED
from hbench.errors import GateError, InputError, RunError
from tests.support import ROOT, read_jsonl, surface
from tests.support.runs import number_asked, right_answer

FORMAT_1 = ROOT / "tests/fixtures/format-1"


def lacking(wanted, found):
    return {
        name: parts - found.get(name, set())
        for name, parts in wanted.items()
        if not (name in found and parts <= found[name])
    }


def test_public_names_and_config_keys_are_kept_and_added_on_purpose():
    recorded, current = surface.recorded(), surface.current()

    assert lacking(recorded, current) == {}, "a released name or key is gone"
    assert lacking(current, recorded) == {}, "record it with: python -m tests.support.surface"


def test_exit_statuses():
    assert (RunError.exit_status, InputError.exit_status, GateError.exit_status, INTERRUPTED) == (
        1,
        2,
        3,
        130,
    )


@pytest.mark.parametrize(
    ("command", "flags"),
    [
        ([], "--multirun --config-dir --cfg --resolve --package --version"),
        (["compare"], "--json --max-drop --max-slowdown --out --tracking-uri"),
        (["ui"], "--port --tracking-uri"),
    ],
)
def test_flags(hbench, command, flags):
    said = hbench(*command, "--help").stdout

    assert [flag for flag in flags.split() if flag not in said] == []


@pytest.fixture
def stored(hbench):
    """`scored` has ten sums: seven right, one wrong, and two that failed. `timed` is a load run."""
    shutil.copytree(FORMAT_1, hbench.folder, dirs_exist_ok=True)


def within(stored_value, now):
    """Later releases may add fields and rows."""
    if isinstance(stored_value, dict):
        return all(key in now and within(value, now[key]) for key, value in stored_value.items())
    if isinstance(stored_value, list):
        return all(any(within(value, each) for each in now) for value in stored_value)
    return now == (pytest.approx(stored_value) if isinstance(stored_value, float) else stored_value)


@pytest.mark.parametrize("name", ["scored", "timed"])
def test_a_folder_of_format_1_opens_whole(hbench, stored, name):
    before = json.loads((FORMAT_1 / name / "summary.json").read_text())

    now = hbench("mode=viz", f"run_dir={name}").summary

    assert before["perf"][0]["ttft_ms"]["mean"] > 0
    assert within({key: before[key] for key in ("format", "results", "perf")}, now)


def test_a_folder_of_format_1_resumes_and_compares(hbench, stored, serve):
    server = serve(right_answer)
    shutil.copytree("scored", "resumed")

    result = hbench(*server.arguments, "dataset.path=sums.jsonl", "run_dir=resumed")

    assert sorted(map(number_asked, server.bodies)) == [8, 9]
    assert (result.headline["correct"], result.headline["wrong"]) == (9, 1)
    assert result.predictions[:8] == read_jsonl(FORMAT_1 / "scored/predictions/served/sums.jsonl")[:8]
    row = json.loads(hbench("compare", "scored", "resumed", "--json").stdout)["accuracy"][0]
    assert (row["a"], row["b"], row["fixed"], row["broken"], row["n"]) == (70, 90, 2, 0, 10)
    assert json.loads(hbench("compare", "timed", "timed", "--json").stdout)["perf"][0]["ratio"] == 1


@pytest.mark.parametrize("command", [["mode=viz", "run_dir=scored"], ["compare", "scored", "timed"]])
def test_a_folder_of_a_newer_format_is_refused_untouched(hbench, stored, command):
    manifest = hbench.folder / "scored/run.json"
    manifest.write_text(newer := json.dumps(json.loads(manifest.read_text()) | {"format": 2}))

    assert "Upgrade hbench" in hbench(*command, status=2).stderr
    assert manifest.read_text() == newer
