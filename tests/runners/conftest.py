import sys

import pytest


@pytest.fixture(autouse=True)
def _fresh_plugins():
    yield
    sys.modules.pop("runner_plugins", None)
