import subprocess
import sys

import pytest

from tests.support import ROOT, shared


def test_every_option_has_a_line_that_describes_it(hbench):
    lines = dict(line.split(maxsplit=1) for line in hbench("list").stdout.splitlines() if line)
    files = [path for path in ROOT.glob("conf/*/*.yaml") if path.name[0] != "_"]
    assert sorted(lines) == sorted(f"{path.parent.name}={path.stem}" for path in files)
    assert lines["dataset=gsm8k"].startswith("Grade-school") and "@package" not in lines["experiment=quick"]


def test_one_group_with_the_users_own_options(hbench, tmp_path):
    (tmp_path / "mine/dataset").mkdir(parents=True)
    (tmp_path / "mine/dataset/tickets.yaml").write_text("# @package dataset\n# Our tickets.\nname: tickets\n")
    (tmp_path / "mine/dataset/bare.yaml").write_text("name: bare  # no description\n")
    lines = [
        line.split() for line in hbench("list", "benchmarks", "--config-dir", "mine").stdout.splitlines()
    ]
    assert ["dataset=tickets", "Our", "tickets."] in lines and ["dataset=bare"] in lines
    assert all(line[0].startswith("dataset=") for line in lines)


def test_slips_are_named(hbench):
    assert "Did you mean model?" in hbench("list", "modle", status=2).stderr
    assert "no folder" in hbench("list", "--config-dir", "nowhere", status=2).stderr


def test_it_imports_nothing_heavy():
    code = "import sys; from hbench.cli import main; main(['list']); print(*sys.modules, file=sys.stderr)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT, check=True)
    assert not {"torch", "transformers", "mlflow", "numpy", "huggingface_hub"} & set(done.stderr.split())


PRESETS = sorted(path.stem for path in ROOT.glob("conf/experiment/*.yaml"))


# OpenCompass's table has tests of its own.
@pytest.mark.parametrize("preset", [name for name in PRESETS if not name.startswith("opencompass")])
def test_a_preset_builds_its_prompts(hbench, preset, tmp_path):
    for name in (path.name for path in shared("data").iterdir()):
        (tmp_path / name).symlink_to(shared(f"data/{name}"))
    (tmp_path / "gpqa").mkdir()
    header = "Question,Correct Answer,Incorrect Answer 1,Incorrect Answer 2,Incorrect Answer 3"
    (tmp_path / "gpqa/gpqa_diamond.csv").write_text(f"{header}\nOne and one?,2,3,4,5\n")
    settings = "dataset.path=${dataset.name}", "dataset.limit=1", "model=vllm_completions", "model.name=m"
    assert "request" in hbench(f"experiment={preset}", *settings, "dry_run=true").stdout
