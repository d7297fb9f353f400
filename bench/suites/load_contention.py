"""With busy loops on its core, hbench is either still true or says that it is not."""

from collections.abc import Iterator

from bench.clock import busy_loops, clock_server, closed_loop, run_hbench
from bench.targets import Target


def measure() -> Iterator[Target]:
    with clock_server() as url:
        for streams, loops in ((256, 1), (256, 4), (1024, 1), (1024, 3)):
            with busy_loops(loops):
                run = run_hbench(url, *closed_loop(streams, 3 * streams), "mlflow.enabled=false")
            valid, estimate_ms = run.report["valid"], run.report["client"]["error_ms"]
            yield Target(
                f"{streams} streams, busy loops: {loops}",
                f"TTFT error {run.ttft_error_ms:+.2f} ms (its own estimate {estimate_ms:.2f}), "
                + ("valid" if valid else "invalid"),
                "within 5 ms, or invalid",
                abs(run.ttft_error_ms) <= 5 or not valid,
            )
