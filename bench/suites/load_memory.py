"""A load run's peak memory, from its start to its report, and what an interrupted one keeps."""

import signal
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from bench.clock import clock_server, closed_loop, hbench_command, perf_of, run_hbench, start_client, truth
from bench.targets import WORK, Target

_STREAMS = 1024


def measure() -> Iterator[Target]:
    with clock_server() as url:
        for requests, most_mb in ((4096, 400), (40_960, 600)):
            peak_mb = run_hbench(url, *closed_loop(_STREAMS, requests)).peak_mb
            yield Target(
                f"{requests} requests", f"{peak_mb:.0f} MB", f"under {most_mb} MB", peak_mb < most_mb
            )
        yield _interrupted(url)


def _interrupted(url: str) -> Target:
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        run_dir, served = Path(folder) / "run", 0.0
        command = hbench_command(url, run_dir, closed_loop(_STREAMS, 20_000))
        with start_client(command, Path(folder) / "log") as client:
            while served < 2 * _STREAMS and client.poll() is None:
                time.sleep(0.2)
                served += truth(url)["requests"]
            client.send_signal(signal.SIGINT)
        reported = perf_of(run_dir)["requests"]
    return Target(
        "interrupted",
        f"{reported} reported, of {served:.0f} served before Ctrl-C; exit status {client.returncode}",
        "all of them, and 130",
        reported >= served and client.returncode == 130,
    )
