"""hbench as it is installed, away from the checkout."""

import ast
import json
import os
import re
import subprocess
import sys
import sysconfig
import tomllib
import venv
import zipfile
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

from tests.support import ROOT


def run(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(list(map(str, command)), cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", folder, cwd=ROOT)
    return next(folder.glob("*.whl"))


def test_the_wheel_holds_every_config_and_asset(wheel):
    wanted = {
        f"{prefix}{path.relative_to(ROOT).as_posix()}"
        for folder, prefix in (("hbench", ""), ("conf", "hbench/"))
        for path in (ROOT / folder).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }

    assert {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info" not in name} == wanted


def test_the_installed_wheel_does_the_main_job(wheel, tmp_path):
    venv.create(tmp_path / "env", symlinks=True)
    python = tmp_path / "env/bin/python"
    run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        python,
        "install",
        "--no-deps",
        "--no-index",
        wheel,
        cwd=tmp_path,
    )
    # The dependencies are borrowed from this environment, since installing them again takes minutes.
    own = Path(run(python, "-c", "import site; print(site.getsitepackages()[0])", cwd=tmp_path).strip())
    (own / "borrowed.pth").write_text(sysconfig.get_path("purelib"))

    said = run(tmp_path / "env/bin/hbench", "dataset.limit=8", cwd=tmp_path)

    assert run(python, "-c", "import hbench; print(hbench.__file__)", cwd=tmp_path).startswith(str(own))
    [summary] = tmp_path.glob("outputs/*/summary.json")
    headline = json.loads(summary.read_text())["results"][0]
    assert (headline["model"], headline["n"], headline["failed"]) == ("google/flan-t5-small", 8, 0)
    assert headline["correct"] > 0
    assert "MLflow run" in said
    assert summary.with_name("report.html").exists()


@pytest.mark.slow
def test_every_imported_library_is_declared_and_locked():
    def canonical(requirement):
        return re.sub(r"[-_.]+", "-", re.match(r"[\w.-]+", requirement)[0]).lower()

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [
        each for name, group in project["optional-dependencies"].items() if name != "dev" for each in group
    ]
    declared = set(map(canonical, [*project["dependencies"], *extras, "arro3-io"])) - {"hbench"}
    imported = set()
    for path in (ROOT / "hbench").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.partition(".")[0])
    providers = packages_distributions() | {"arro3": ["arro3-io"]}

    libraries = imported - sys.stdlib_module_names - {"hbench"}
    assert {name for name in libraries if not declared & set(map(canonical, providers[name]))} == set()
    # The lock records the tests' environment, which leaves out ALFWorld: it is GPL, and slow to compile.
    locked = declared - set(map(canonical, project["optional-dependencies"]["alfworld"]))
    assert locked <= set(map(canonical, (ROOT / "requirements.lock").read_text().split()))
