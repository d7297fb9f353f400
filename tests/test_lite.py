"""hbench-lite, installed from this checkout into a new environment."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
import venv

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support import ROOT
from tests.support.runs import right_answer

pytestmark = pytest.mark.slow
LITE = ROOT / "packaging/lite"
MOST_MB = 450


def call(*command, cwd, status=0):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(list(map(str, command)), cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == status, done.stdout + done.stderr
    return done


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lite")
    call(sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", folder, cwd=LITE)
    venv.create(folder / "env", symlinks=True, with_pip=True)
    pinned = "--constraint", ROOT / "requirements.lock"
    call(folder / "env/bin/pip", "install", *pinned, *folder.glob("*.whl"), cwd=folder)
    yield folder / "env"
    shutil.rmtree(folder)


@pytest.fixture
def lite(environment, tmp_path):
    return lambda *words, status=0: call(environment / "bin/hbench", *words, cwd=tmp_path, status=status)


def test_it_is_small_and_has_no_torch(environment):
    size_mb = int(call("du", "-sm", environment, cwd=ROOT).stdout.split()[0])

    assert size_mb <= MOST_MB
    assert not list(environment.glob("lib/*/site-packages/torch*"))


def test_it_asks_for_the_same_versions_as_hbench():
    full, light = (tomllib.loads((each / "pyproject.toml").read_text())["project"] for each in (ROOT, LITE))

    own = {re.match(r"[\w-]+", each)[0] for each in set(light["dependencies"]) - set(full["dependencies"])}
    assert own == {"alembic", "arro3-io", "mlflow-skinny", "sqlalchemy"}
    for key in ("version", "requires-python", "scripts"):
        assert light[key] == full[key]
    assert light["optional-dependencies"].keys() == full["optional-dependencies"].keys() - {"dev"}


def test_it_runs_the_readmes_commands_against_a_server(lite, serve, tmp_path):
    server = serve(lambda body: right_answer(body) if "What is 1" in str(body)[-400:] else "A", gap_s=0.002)
    (tmp_path / "gsm8k/main").mkdir(parents=True)
    rows = [{"question": f"What is {n} + {n}?", "answer": f"Add. #### {2 * n}"} for n in range(10, 20)]
    for split in ("test", "train"):  # as the hub has them
        pq.write_table(pa.Table.from_pylist(rows), tmp_path / f"gsm8k/main/{split}-00000-of-00001.parquet")
    section = (ROOT / "README.md").read_text().partition("## Against a server")[2].split("```")[1]
    commands = [shlex.split(line, comments=True)[1:] for line in section.splitlines()[1:]]

    for words in commands[:-1]:
        data = ["dataset.path=gsm8k"] if "dataset=gsm8k" in words else []
        assert "MLflow run" in lite(*words, *data, f"model.url={server.url}").stdout
    # Two runs on a shared machine may differ in speed.
    compared = lite(*commands[-1][: commands[-1].index("--max-slowdown")])

    assert "Gate max_drop 1 passed" in compared.stdout
    assert json.loads((tmp_path / "outputs/after/summary.json").read_text())["results"][0]["n"] == 10
    assert len(list(tmp_path.glob("outputs/*/report.html"))) == len(commands)


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        ("", "pip install torch transformers"),
        ("dry_run=true", "pip install torch transformers"),
        ("ui", "pip install mlflow"),
        ("SERVED evaluator=math", "pip install math-verify"),
        ("SERVED evaluator=bleu", "pip install sacrebleu"),
        ("SERVED evaluator=judge model@judge=hf_local", "pip install torch transformers"),
        ("SERVED retriever=bm25", "pip install bm25s"),
        ("SERVED retriever=embedding", "pip install torch transformers"),
        ("SERVED runner=dask", "pip install 'hbench-lite[dask]'"),
    ],
)
def test_what_needs_more_gets_one_line_before_any_request(lite, serve, words, remedy):
    server = serve()

    said = lite(*words.replace("SERVED", " ".join(server.arguments)).split(), status=2).stderr

    assert (len(said.splitlines()), said.strip().endswith(remedy), server.bodies) == (1, True, [])
