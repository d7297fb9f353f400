"""From starting `hbench` to its first request, with the default settings."""

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from queue import SimpleQueue

from bench.targets import HBENCH, ROOT, WORK, Target

_RUNS = 5
_LIMIT_S = 1.5
_CASES = {
    "an accuracy run": ["dataset=custom"],
    "a load run": ["dataset=synthetic", "mode=perf", "load.requests=16"],
}


def measure() -> Iterator[Target]:
    compileall.compile_dir(ROOT / "hbench", quiet=1)  # as an install does
    floor_s = statistics.median(_import_s() for _ in range(_RUNS))
    yield Target("Python importing Hydra and aiohttp alone", f"{floor_s:.2f} s")
    for what, settings in _CASES.items():
        median_s = statistics.median(_first_request_s(settings) for _ in range(_RUNS))
        measured = f"{median_s:.2f} s, {median_s / floor_s:.1f} times that (median of {_RUNS})"
        yield Target(f"first request of {what}", measured, f"within {_LIMIT_S} s", median_s <= _LIMIT_S)


def _import_s() -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", "import aiohttp, hydra"], check=True)
    return time.perf_counter() - start


def _first_request_s(settings: list[str]) -> float:
    arrivals: SimpleQueue[float] = SimpleQueue()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            self.send_response(200)
            self.end_headers()
            self.wfile.write(b'{"data": [{"id": "served"}]}')

        def do_POST(self) -> None:
            arrivals.put(time.perf_counter())

        def log_message(self, *arguments: object) -> None:
            pass

    class Server(ThreadingHTTPServer):
        request_queue_size = 128

    with Server(("127.0.0.1", 0), Handler) as server, tempfile.TemporaryDirectory(dir=WORK) as folder:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        command = [*HBENCH, "model=vllm_api", f"model.url=127.0.0.1:{server.server_port}", *settings]
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        start = time.perf_counter()
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL)
        try:
            return arrivals.get(timeout=120) - start
        finally:
            process.kill()
            process.wait()
            server.shutdown()
