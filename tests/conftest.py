import os
import sys
from contextlib import ExitStack, closing

import pytest

from tests.support.browser import browser, page  # noqa: F401 (fixtures)
from tests.support.command import Hbench
from tests.support.hub import hub  # noqa: F401 (a fixture)
from tests.support.server import Server

# The tests already run a process to a core.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.pop("MLFLOW_TRACKING_URI", None)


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
