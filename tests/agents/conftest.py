import shutil

import pytest

from tests.support import need


@pytest.fixture
def bubblewrap():
    need(shutil.which("bwrap"), "bubblewrap")


@pytest.fixture
def no_bubblewrap(monkeypatch):
    which = shutil.which
    monkeypatch.setattr(
        shutil, "which", lambda name, **more: None if name == "bwrap" else which(name, **more)
    )
