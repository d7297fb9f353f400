"""`hbench ui`: the MLflow UI on loopback."""

import argparse
import socket
from importlib.util import find_spec

from hbench._text import first_line
from hbench.errors import InputError
from hbench.reports.tracking.connection import connect, resolve_uri, without_login
from hbench.reports.tracking.ui import serve

_HOST = "127.0.0.1"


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
    with _listening(options.port) as listener:
        try:
            with connect(uri) as client:  # makes a missing store safely, which the UI would not
                client.search_experiments(max_results=1)
        except Exception as error:
            cause = without_login(f"{uri} ({first_line(error)})")
            raise InputError(f"Cannot open the MLflow store {cause}. Check --tracking-uri.") from None
        print(f"Open http://{_HOST}:{listener.getsockname()[1]} (Ctrl-C stops it).", flush=True)
        serve(client, listener)
    return 0


def _listening(port: int) -> socket.socket:
    """A browser that comes before MLflow has loaded then waits, and is not refused."""
    try:
        return socket.create_server((_HOST, port))
    except (OSError, OverflowError) as error:
        raise InputError(f"Cannot listen on port {port} ({error}). Choose another with --port.") from None
