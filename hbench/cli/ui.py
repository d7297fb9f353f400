"""`hbench ui`: the MLflow UI on loopback."""

import argparse
import os
import socket
import sys
from importlib.util import find_spec

from hbench._text import first_line
from hbench.errors import InputError
from hbench.reports.tracking.connection import connect, resolve_uri, without_login

_HOST = "127.0.0.1"
_RUNS_PAGE = "runs?workflowType=machine_learning"  # the UI's other workflow is for traces


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="hbench ui", description=f"Serve the MLflow UI on {_HOST}.")
    parser.add_argument("--port", type=int, default=5000)
    parser.add_argument("--tracking-uri", metavar="URI", help="default: MLFLOW_TRACKING_URI, else outputs/")
    options = parser.parse_args(arguments)
    uri = resolve_uri(options.tracking_uri)
    if uri.startswith("http"):
        print(f"That MLflow server has its own UI. Open {without_login(uri)}")
        return 0
    if not find_spec("flask"):  # mlflow-skinny can log, but has no server
        raise InputError("hbench ui needs the whole of MLflow. Install it: pip install mlflow")
    _check_free(options.port)
    try:
        with connect(uri) as client:  # makes a missing store safely, which the UI would not
            experiment = client.get_experiment_by_name("hbench")
    except Exception as error:
        cause = without_login(f"{uri} ({first_line(error)})")
        raise InputError(f"Cannot open the MLflow store {cause}. Check --tracking-uri.") from None
    page = f"/#/experiments/{experiment.experiment_id}/{_RUNS_PAGE}" if experiment else ""
    print(f"In a few seconds, open http://{_HOST}:{options.port}{page} (Ctrl-C stops it).", flush=True)
    command = [sys.executable, "-m", "mlflow", "ui", "--host", _HOST, "--port", str(options.port)]
    command += ["--workers", "1", "--no-serve-artifacts", "--uvicorn-opts", "--log-level warning"]
    # The address may hold a password, which other users could read in a command line.
    settings = {"MLFLOW_BACKEND_STORE_URI": uri, "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    return os.execve(sys.executable, command, os.environ | settings)


def _check_free(port: int) -> None:
    try:
        socket.create_server((_HOST, port)).close()
    except (OSError, OverflowError) as error:
        raise InputError(f"Cannot listen on port {port} ({error}). Choose another with --port.") from None
