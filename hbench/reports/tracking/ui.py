"""Serves MLflow's UI so that it opens on hbench's runs. Left alone, it opens on a tutorial for traces."""

import asyncio
import json
import os
import socket
import warnings
from collections.abc import Awaitable, Callable, MutableMapping
from typing import TYPE_CHECKING, Any

from hbench.reports.tracking.connection import KEY_TAG, RUNS_VIEW, artifacts_of, database_of

if TYPE_CHECKING:
    from mlflow import MlflowClient

_Message = MutableMapping[str, Any]
_Send = Callable[[_Message], Awaitable[None]]

# The UI keeps its choice between runs and traces in the browser, and drops the address's on the first click.
_SCRIPT = """<script>
const home = location.hash.length < 3, choice = "mlflow.workflowType_v1";
if (home || !localStorage.getItem(choice)) localStorage.setItem(choice, '"machine_learning"');
localStorage.setItem("mlflow.assistant.fab.autoOpenedOnFirstLoad_v1", "true"); // or it covers the columns
if (!location.hash) history.replaceState(null, "", %s);
</script>"""


def serve(client: "MlflowClient", listener: socket.socket) -> None:
    """Serve the client's store until a signal ends the process."""
    os.environ["MLFLOW_SERVER_ENABLE_JOB_EXECUTION"] = "false"
    warnings.filterwarnings("ignore", module="mlflow")  # of its own dependencies, which no user can mend
    import uvicorn
    from mlflow.server.fastapi_app import app
    from mlflow.server.handlers import initialize_backend_stores

    uri = client.tracking_uri
    database = database_of(uri)
    initialize_backend_stores(uri, uri, str(artifacts_of(database)) if database else None)

    async def landing_on_runs(scope: _Message, receive: Any, send: _Send) -> None:
        if scope.get("path") == "/" and scope.get("method") == "GET":
            script = _SCRIPT % json.dumps(await asyncio.to_thread(_runs_page, client))
            # The browser's copy of the page may lack the script.
            scope["headers"] = [
                (name, text) for name, text in scope["headers"] if not name.startswith(b"if-")
            ]
            send = _adding(script.encode(), send)
        await app(scope, receive, send)

    uvicorn.Server(uvicorn.Config(landing_on_runs, log_level="warning")).run([listener])


def _runs_page(client: "MlflowClient") -> str:
    """The page of the experiment that hbench last logged to."""
    experiments = [each.experiment_id for each in client.search_experiments()]
    latest = (
        client.search_runs(experiments, f"tags.`{KEY_TAG}` LIKE '%'", max_results=1) if experiments else []
    )
    return f"#/experiments/{latest[0].info.experiment_id}/runs?{RUNS_VIEW}" if latest else "#/experiments"


def _adding(script: bytes, send: _Send) -> _Send:
    """Adds the script at the page's end. It still runs first, since the UI's own are deferred."""

    async def adding(message: _Message) -> None:
        if message["type"] == "http.response.start":
            message["headers"] = [each for each in message["headers"] if each[0].lower() != b"content-length"]
        elif message["type"] == "http.response.body" and not message.get("more_body"):
            message["body"] = message.get("body", b"") + script
        await send(message)

    return adding
