"""`pytest --quick`: the tests that need no model, browser, service, benchmark file or second process.

A test is skipped at the moment it reaches for one, so there is no list to keep up. `slow` marks the rest.
"""

import os
import subprocess
import sys

import pytest

_HEAVY_LIBRARIES = {"torch", "transformers", "mlflow", "distributed"}
_HEAVY_FIXTURES = {"browser"}  # started in a way that a skip cannot unwind


class _NoHeavyImports:
    def find_spec(self, name, path=None, target=None):
        if name in _HEAVY_LIBRARIES:
            pytest.skip(f"needs {name}", allow_module_level=True)


def _no_process(self, *arguments, **options):
    self._child_created = False
    pytest.skip("starts a process")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out what needs a model, browser or service")


def pytest_configure(config):
    if config.getoption("quick"):
        sys.meta_path.insert(0, _NoHeavyImports())
        os.environ["HBENCH_QUICK_TESTS"] = "1"


def pytest_collection_modifyitems(config, items):
    if config.getoption("quick"):
        items[:] = [
            item
            for item in items
            if not (item.get_closest_marker("slow") or _HEAVY_FIXTURES & set(item.fixturenames))
        ]


@pytest.fixture(scope="session", autouse=True)
def _no_processes(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.config.getoption("quick"):
            patch.setattr(subprocess.Popen, "__init__", _no_process)
        yield
