import pytest


@pytest.fixture
def short_waits(monkeypatch):
    monkeypatch.setattr("hbench.models.connection._FIRST_WAIT_S", 0.01)
    monkeypatch.setattr("hbench.models.connection._CHECK_PAUSES_S", (0, 0))


@pytest.fixture(autouse=True)
def no_known_secrets(monkeypatch):
    """A key that one test registered must not be masked for the next."""
    monkeypatch.setattr("hbench._secrets._known", [])
