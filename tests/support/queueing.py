"""A simulated server whose capacity is known, run in virtual time."""

import heapq

from hbench._settings import settings_of
from hbench.analysis.latency import perf_row
from hbench.records import ClientHealth, Entry, Prediction, Request, Timings

START_S = 1_800_000_000.0
HEALTHY = ClientHealth(duration_s=1, cpu_share=0.1, lag_mean_ms=0.05, lag_p99_ms=0.2, lag_max_ms=0.5)


def call(sent_s, ttft_ms=50.0, gaps_ms=(10.0,) * 9, *, queued_ms=None, error=None, **fields):
    """A streamed reply with a token in each event. `sent_s` counts from the run's start."""
    timings = Timings(
        sent_s=START_S + sent_s,
        ttft_ms=ttft_ms,
        ttfa_ms=ttft_ms,
        e2e_ms=ttft_ms + sum(gaps_ms),
        gaps_ms=list(gaps_ms),
        queued_ms=queued_ms,
    )
    usual = {
        "output_tokens": len(gaps_ms) + 1,
        "input_tokens": 20,
        "token_source": "server",
        "timings": timings,
    }
    return Prediction(id="0", prompt="", prediction="", error=error, **usual | fields)


def entry_of(load=None, **fields):
    usual = {"load_run": True, "endpoint": "http://127.0.0.1", "finished": True, "client": [HEALTHY]}
    usual |= {"file": "m/d.jsonl", "details": {"stream": True}, "started_s": [START_S]}
    return Entry(
        model="m", dataset="d", fingerprint={}, load=settings_of(load) if load else {}, **usual | fields
    )


def simulate(load, slots, ttft_ms=50.0, gaps_ms=(10.0,) * 9):
    """The replies of a server that works on `slots` requests at once, and queues the rest in order."""
    work_s = (ttft_ms + sum(gaps_ms)) / 1e3
    server, client, replies = [0.0] * slots, [0.0] * (load.concurrency or 0), []
    requests = iter(lambda: Request(id="0", prompt="", max_out_len=1), None)
    for due_s, _ in load.schedule(requests, load.count):
        sent_s = max(due_s or 0.0, heapq.heappop(client) if client else 0.0)
        if len(replies) == load.count or sent_s >= (load.duration_s or float("inf")):
            break
        began_s = max(sent_s, heapq.heappop(server))
        heapq.heappush(server, began_s + work_s)
        if load.concurrency:
            heapq.heappush(client, began_s + work_s)
        queued_ms = None if due_s is None else 1e3 * (sent_s - due_s)
        replies.append(call(sent_s, ttft_ms + 1e3 * (began_s - sent_s), gaps_ms, queued_ms=queued_ms))
    return replies


def simulated_row(load, slots=10_000, **fields):
    return perf_row(entry_of(load, **fields), simulate(load, slots))
