"""How true hbench's timings are, by the clock endpoint's own account, and beside vllm-rs."""

from collections.abc import Iterator
from statistics import median

from bench import vllm_rs_peer
from bench.clock import Measurement, clock_server, closed_loop, ideal_tokens_per_s, run_hbench
from bench.targets import Target

_ROUNDS = 3
_RATE = 2000


def measure() -> Iterator[Target]:
    with clock_server() as url:
        yield from _streams(url, 256, 2048, ttft_ms=3, rate_percent=98, rounds=1)
        yield from _streams(url, 1024, 4096, ttft_ms=5, rate_percent=92, rounds=_ROUNDS)
        yield from _rate(url)


def _streams(
    url: str, streams: int, requests: int, *, ttft_ms: float, rate_percent: float, rounds: int
) -> Iterator[Target]:
    """The two clients take turns, and each figure is the median of its rounds."""
    absent, ours, theirs = vllm_rs_peer.install(), [], []
    for _ in range(rounds):
        ours.append(run_hbench(url, *closed_loop(streams, requests)))
        if not absent:
            theirs.append(vllm_rs_peer.run(url, streams, requests))

    def figures(runs: list[Measurement]) -> tuple[float, float, float]:
        return (
            median(run.ttft_error_ms for run in runs),
            median(run.tpot_error_percent for run in runs),
            100 * median(run.tokens_per_s for run in runs) / ideal_tokens_per_s(streams),
        )

    case, (ttft, tpot, rate) = f"{streams} streams", figures(ours)
    each = ", ".join(f"{run.ttft_error_ms:+.2f}" for run in ours)
    yield Target(
        f"{case}, TTFT error", f"{ttft:+.2f} ms ({each})", f"within {ttft_ms} ms", abs(ttft) <= ttft_ms
    )
    yield Target(f"{case}, TPOT error", f"{tpot:+.3f}%", "within 1%", abs(tpot) <= 1)
    yield Target(f"{case}, token rate", f"{rate:.1f}% of ideal", f"{rate_percent}%", rate >= rate_percent)
    yield _valid(case, ours)
    if absent:
        yield Target(f"{case}, vllm-rs", f"not measured: {absent}")
        return
    peer_ttft, peer_tpot, peer_rate = figures(theirs)
    yield Target(
        f"{case}, vllm-rs",
        f"TTFT error {peer_ttft:+.2f} ms, TPOT error {peer_tpot:+.3f}%, {peer_rate:.1f}% of the ideal rate",
        "hbench no worse on any" if streams > 256 else "",
        abs(ttft) <= abs(peer_ttft) and abs(tpot) <= abs(peer_tpot) and rate >= peer_rate
        if streams > 256
        else None,
    )


def _rate(url: str) -> Iterator[Target]:
    run = run_hbench(url, f"load.rate={_RATE}", "load.duration_s=10", "dataset.output_len=4")
    case = f"{_RATE} requests a second"
    # By the server's clock, from the first arrival to the last.
    served = (run.truth["requests"] - 1) / (run.truth["duration_s"] - run.truth["e2e_ms"] / 1e3)
    rates = run.report["achieved_rate"], served
    yield Target(
        f"{case}, achieved",
        "{:.1f} by hbench, {:.1f} by the server".format(*rates),
        "within 1%",
        all(abs(rate / _RATE - 1) <= 0.01 for rate in rates),
    )
    yield Target(f"{case}, TTFT error", f"{run.ttft_error_ms:+.2f} ms")
    yield _valid(case, [run])


def _valid(case: str, runs: list[Measurement]) -> Target:
    faults = [fault for run in runs for fault in run.report["faults"]]
    return Target(f"{case}, verdict", faults[0] if faults else "valid", "valid", not faults)
