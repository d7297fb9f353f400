"""Runs a load generator on one core against the clock endpoint on another.

One case by itself: `python -m bench.clock load.concurrency=1024 load.requests=4096`.
"""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bench.targets import HBENCH, ROOT, WORK

TTFT_MS, ITL_MS, TOKENS = 50, 10, 128
_CORES = sorted(os.sched_getaffinity(0))
_SERVER_CORE, _CLIENT_CORE = _CORES[0], _CORES[-1]
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@dataclass(frozen=True)
class Measurement:
    """What a client reported, beside what the server really did."""

    ttft_ms: float
    tpot_ms: float
    tokens_per_s: float
    peak_mb: float
    truth: dict[str, float]
    report: dict[str, Any]

    @property
    def ttft_error_ms(self) -> float:
        return self.ttft_ms - self.truth["ttft_ms"]

    @property
    def tpot_error_percent(self) -> float:
        return 100 * (self.tpot_ms / self.truth["tpot_ms"] - 1)


def ideal_tokens_per_s(streams: int) -> float:
    return streams * TOKENS / ((TTFT_MS + (TOKENS - 1) * ITL_MS) / 1e3)


def closed_loop(streams: int, requests: int) -> list[str]:
    return [f"load.concurrency={streams}", f"load.requests={requests}"]


def _on_core(core: int, command: Sequence[object]) -> list[str]:
    return ["taskset", "-c", str(core), *map(str, command)]


@contextmanager
def _running(command: list[str]) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen(command) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def clock_server(ttft_ms: int = TTFT_MS, itl_ms: int = ITL_MS) -> Iterator[str]:
    """Builds and starts the endpoint, and gives its URL."""
    source, binary = ROOT / "bench/clockserver.c", WORK / "clockserver"
    if not binary.exists() or binary.stat().st_mtime < source.stat().st_mtime:
        WORK.mkdir(exist_ok=True)
        subprocess.run(["cc", "-O2", "-o", binary, source], check=True)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with _running(_on_core(_SERVER_CORE, [binary, port, ttft_ms, itl_ms])) as server:
        while True:
            try:
                socket.create_connection(("127.0.0.1", port)).close()
                break
            except ConnectionRefusedError:
                if server.poll() is not None:
                    raise
                time.sleep(0.02)
        yield f"http://127.0.0.1:{port}"


@contextmanager
def busy_loops(count: int) -> Iterator[None]:
    """Competitors for the client's core."""
    with ExitStack() as stack:
        for _ in range(count):
            stack.enter_context(_running(_on_core(_CLIENT_CORE, [sys.executable, "-c", "while True: pass"])))
        yield


def truth(url: str) -> dict[str, float]:
    """The server's own figures since it was last asked."""
    with _DIRECT.open(f"{url}/truth") as response:
        return json.load(response)


def start_client(command: Sequence[object], log: Path) -> subprocess.Popen[bytes]:
    with log.open("wb") as output:
        return subprocess.Popen(_on_core(_CLIENT_CORE, command), stdout=output, stderr=output, cwd=ROOT)


def run_client(command: Sequence[object], log: Path) -> float:
    """Returns its peak memory in MB."""
    process = start_client(command, log)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise RuntimeError(f"{command[0]} exited with {process.returncode}:\n{log.read_text()[-2000:]}")
    return usage.ru_maxrss / 1024


def hbench_command(url: str, run_dir: Path, settings: Sequence[str]) -> list[str]:
    usual = ["model=vllm_api", f"model.url={url}", "dataset=synthetic", "mode=perf", f"run_dir={run_dir}"]
    lengths = [f"dataset.{name}={TOKENS}" for name in ("input_len", "output_len")]
    given = {setting.partition("=")[0] for setting in settings}
    kept = [setting for setting in lengths if setting.partition("=")[0] not in given]
    return [*HBENCH, *usual, f"mlflow.tracking_uri=sqlite:///{WORK}/load-mlflow.db", *kept, *settings]


def perf_of(run_dir: Path) -> dict[str, Any]:
    return json.loads((run_dir / "summary.json").read_text())["perf"][0]


def run_hbench(url: str, *settings: str) -> Measurement:
    truth(url)
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        run_dir = Path(folder) / "run"
        peak_mb = run_client(hbench_command(url, run_dir, settings), Path(folder) / "log")
        row = perf_of(run_dir)
    means_ms = row["ttft_ms"]["mean"], row["tpot_ms"]["mean"]
    return Measurement(*means_ms, row["output_tokens_per_s"], peak_mb, truth(url), row)


def main(settings: list[str]) -> None:
    with clock_server() as url:
        run = run_hbench(url, *settings)
    print(
        f"TTFT error {run.ttft_error_ms:+.2f} ms, TPOT error {run.tpot_error_percent:+.3f}%, "
        f"{run.tokens_per_s:.0f} tokens/s, {run.peak_mb:.0f} MB\nserver: {run.truth}"
    )
    for key in ("client", "achieved_rate", "achieved_concurrency", "valid", "warnings"):
        print(f"{key}: {run.report[key]}")


if __name__ == "__main__":
    main(sys.argv[1:])
