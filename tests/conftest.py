import gc
import os
import sys
from contextlib import ExitStack, closing

import pytest

from hbench.config.compose import Composer
from tests.support.browser import browser, page  # noqa: F401 (fixtures)
from tests.support.command import Hbench
from tests.support.hub import hub  # noqa: F401 (a fixture)
from tests.support.server import Server

# The tests already run a process to a core.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.pop("MLFLOW_TRACKING_URI", None)
os.environ.pop("HBENCH_DATA", None)
gc.set_threshold(20_000, 20, 20)  # as in the command's own process


@pytest.fixture
def hbench(tmp_path, monkeypatch):
    """The command, in an empty working folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    with closing(Hbench(tmp_path)) as command:
        yield command


@pytest.fixture
def serve():
    """Starts a `Server`, or one of the subclass `kind`, that stops when the test ends."""
    with ExitStack() as stack:
        yield lambda *arguments, kind=Server, **options: stack.enter_context(
            closing(kind(*arguments, **options))
        )


@pytest.fixture(scope="session", autouse=True)
def _built_in_configs_composed_once():
    """Hydra takes two thirds of a small run's time, and conf/ does not change between tests."""
    composed, init = {}, Composer.__init__

    def sharing(self, command):
        init(self, command)
        if command.config_dir is None and command.config_name == "config":
            self._composed = composed

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Composer, "__init__", sharing)
        yield
