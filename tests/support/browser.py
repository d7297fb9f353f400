"""Headless Chromium, and MLflow's own server."""

import os
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager

import pytest

from tests.support import ROOT, need, wait_until

_OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    executable = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    need(executable, "Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable, args=[*_OFFLINE, "--no-first-run"])


@pytest.fixture
def page(browser):
    """Keeps its script errors in `errors`, and in `outside` what it was refused from other hosts."""
    context = browser.new_context(viewport={"width": 1280, "height": 900})
    context.set_default_timeout(120_000)
    opened = context.new_page()
    opened.errors, opened.outside = [], []
    opened.on("pageerror", lambda error: opened.errors.append(str(error)))
    context.route(
        lambda url: url.startswith("http") and not url.startswith("http://127.0.0.1:"),
        lambda route: (opened.outside.append(route.request.url), route.abort()),
    )
    yield opened
    context.close()


@contextmanager
def listening(port, *arguments):
    """`python -m ARGUMENTS`, from when it takes connections until it and its children are stopped."""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    command = [sys.executable, "-m", *map(str, arguments)]
    with subprocess.Popen(command, env=environment, start_new_session=True) as process:

        def ready():
            assert process.poll() is None, "the server stopped"
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        try:
            wait_until(ready, 300)
            yield f"http://127.0.0.1:{port}"
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
