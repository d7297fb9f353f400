import signal

import pytest

from tests.support import wait_until


@pytest.mark.parametrize("runner", ["local", "dask"])
def test_an_interrupted_load_run_on_workers_reports_what_they_finished(hbench, serve, runner):
    server = serve(lambda body: "a b c d", ttft_s=0.05, gap_s=0.01)
    load = "dataset=synthetic", "mode=perf", "load.concurrency=4", "load.requests=5000"
    process = hbench.spawn(*server.arguments, *load, f"runner={runner}", "runner.workers=2")
    wait_until(lambda: len(server.bodies) >= 44)

    process.send_signal(signal.SIGINT)

    [row] = hbench.finish(process, status=130).summary["perf"]
    assert max(40, len(server.bodies) - 4) <= row["requests"] <= len(server.bodies)
    assert row["failed"] == 0
