"""Whether a run's timings can be trusted. docs/load-figures.md states each rule."""

from collections.abc import Iterator

import numpy as np

from hbench.analysis.timings import (
    PERCENTILES,
    TimingColumns,
    mean_in_flight,
    measured,
    peak_in_flight,
    steady_window_s,
)
from hbench.records import ClientHealth, Entry

_MORE_CLIENT = "Give hbench a core of its own, add processes with runner.workers, or lower the load."
_FREE_CORE = "Give hbench a core of its own: run it on another machine, or leave the server one thread fewer."
# The error allowed in a timing: so many milliseconds, or this share of the wait for a first token.
_LOAD_RUN_ERROR = (2.5, 0.01)
_OTHER_RUN_ERROR = (10.0, 0.10)
_RATE_SHORTFALL = 0.01
_CONCURRENCY_SHORTFALL = 0.05
_TURNAROUND_MS = 0.5  # no client reacts much faster, however quick the server
_STALL_MS = 100
AT_ONCE_MS = 0.2  # a token: no model writes faster
_STREAMED_TOKENS = 4  # a shorter reply may fairly come in one piece


def validity(entry: Entry, columns: TimingColumns) -> tuple[list[str], list[str]]:
    """The faults that make the timings invalid, and lesser cautions."""
    faults = [*_client_faults(entry, columns)]
    if columns.failed.all():
        faults.append("Every request failed, so nothing was measured. See the errors in predictions/.")
    if not entry.load_run:
        return faults, [*_reasoning_cautions(columns)]
    if entry.endpoint:
        if not entry.client:
            faults.append("hbench was killed before it recorded whether it kept up. Resume to measure again.")
        faults += [*_rate_faults(entry, columns), *_concurrency_faults(entry, columns)]
        faults += _stream_faults(entry, columns)
    return faults, [
        *_sample_cautions(entry, columns),
        *_reasoning_cautions(columns),
        *_pace_cautions(entry, columns),
        *_length_cautions(columns),
    ]


def stamp_error_ms(health: ClientHealth, columns: TimingColumns) -> float:
    """An estimate of what this process's own delays added to the mean TTFT."""
    # Opening a connection takes the event loop two turns, and a turn is twice the mean wait.
    cold_starts = max(0, health.details.get("cold_starts", 0) - int(columns.failed.sum()))
    connecting_ms = 4 * health.lag_mean_ms * min(1.0, cold_starts / len(columns))
    if not health.details.get("kernel_stamps"):
        return health.lag_mean_ms + connecting_ms
    return _merging_error_ms(health, columns) + connecting_ms


def _merging_error_ms(health: ClientHealth, columns: TimingColumns) -> float:
    """The kernel's stamps are exact, but tokens that are read together all get the last one's."""
    streamed = columns.gap_counts > 0
    if not streamed.any():
        return 0.0
    ends = np.cumsum(columns.gap_counts)[streamed]
    starts, flowed_ms = ends - columns.gap_counts[streamed], (columns.e2e_ms - columns.ttft_ms)[streamed]
    apart = np.append(np.flatnonzero(columns.itl_ms), len(columns.itl_ms))
    merged = np.minimum(apart[np.searchsorted(apart, starts)], ends) - starts
    spaced = ends - starts - merged
    # At the pace of the rest of the reply, the first token came this long before its stamp.
    early_ms = np.where(spaced > 0, merged * flowed_ms / np.maximum(spaced, 1), np.inf)
    # A server that always writes several events at once is no fault of the client's.
    bound_ms = health.lag_p99_ms if len(apart) < 0.8 * len(columns.itl_ms) else health.lag_max_ms
    return float(np.minimum(early_ms, bound_ms).mean())


def overloaded(columns: TimingColumns) -> bool:
    """Whether, at a level rate, both the backlog and the latency were still rising in the second half."""
    sent_s, ended_s = columns.sample_spans_s()
    if len(sent_s) < 40:
        return False
    due_s = sent_s - np.nan_to_num(columns.queued_ms[columns.opens]) / 1e3
    midway, at_end = (((due_s <= at_s) & (ended_s > at_s)).sum() for at_s in (np.median(due_s), due_s.max()))
    _, second, _, last = (np.median(quarter) for quarter in np.array_split(ended_s - due_s, 4))
    return bool(at_end - midway > 2 * np.sqrt(at_end + midway) and last > 1.25 * second)


def _client_remedy(entry: Entry) -> str:
    """One request at a time can be neither lowered nor split among processes."""
    return _FREE_CORE if entry.load.get("concurrency") == 1 else _MORE_CLIENT


def _client_faults(entry: Entry, columns: TimingColumns) -> Iterator[str]:
    waits_ms = measured(np.where(np.isnan(columns.ttft_ms), columns.e2e_ms, columns.ttft_ms))
    if not entry.client or not len(waits_ms):
        return
    floor_ms, share = _LOAD_RUN_ERROR if entry.load_run else _OTHER_RUN_ERROR
    error_ms, cpu_share = max((stamp_error_ms(health, columns), health.cpu_share) for health in entry.client)
    if error_ms > max(floor_ms, share * waits_ms.mean()):
        remedy = (
            _client_remedy(entry)
            if entry.load_run
            else "Scores are not affected. For timings, use mode=perf."
        )
        yield (
            f"hbench was the bottleneck: its own delays added about {error_ms:.1f} ms to each timing, "
            f"while it used {cpu_share:.0%} of a core. {remedy}"
        )


def _rate_faults(entry: Entry, columns: TimingColumns) -> Iterator[str]:
    paced = ~np.isnan(columns.queued_ms)
    if paced.sum() < 2:
        return
    sent_s = columns.sent_s[paced]
    planned_s, taken_s = np.ptp(sent_s - columns.queued_ms[paced] / 1e3), np.ptp(sent_s)
    if taken_s - planned_s > max(0.02, _RATE_SHORTFALL * taken_s):
        cap = entry.load.get("concurrency")
        capped = cap and peak_in_flight(*columns.sample_spans_s()) >= cap
        remedy = f"Requests queued behind load.concurrency={cap}: raise it, or lower the rate."
        remedy = remedy if capped else _client_remedy(entry)
        yield (
            f"The rate was missed: sending took {taken_s:.2f} s instead of {planned_s:.2f} s, "
            f"at {(len(sent_s) - 1) / taken_s:.4g} requests a second. {remedy}"
        )


def _concurrency_faults(entry: Entry, columns: TimingColumns) -> Iterator[str]:
    asked = entry.load.get("concurrency")
    if not asked or len(measured(columns.queued_ms)):  # on a schedule it is only a cap
        return
    sent_s, ended_s = columns.sample_spans_s()
    window = steady_window_s(columns)
    held = mean_in_flight(sent_s, ended_s, *window) if window else peak_in_flight(sent_s, ended_s)
    idle_ms = (
        1e3 * (ended_s - sent_s).mean() * (asked / max(held, 1e-9) - 1)
    )  # between a reply and the next send
    if held < (1 - _CONCURRENCY_SHORTFALL) * asked and (idle_ms > _TURNAROUND_MS or len(sent_s) < asked):
        remedy = (
            "Raise load.requests, or lower load.concurrency."
            if len(sent_s) < asked
            else _client_remedy(entry)
        )
        yield f"The concurrency was missed: {held:.4g} requests were in flight, not {asked}. {remedy}"


def _stream_faults(entry: Entry, columns: TimingColumns) -> Iterator[str]:
    if not entry.details.get("stream"):
        return
    tokens = 1 + np.where(np.isnan(columns.paced_tokens), columns.gap_counts, columns.paced_tokens)
    long_enough = tokens >= _STREAMED_TOKENS
    flowed_ms = columns.e2e_ms - columns.ttft_ms
    at_once = long_enough & (flowed_ms < np.minimum(AT_ONCE_MS * tokens, 0.05 * columns.e2e_ms))
    whole = ~columns.failed & np.isnan(columns.ttft_ms) & ~(columns.output_tokens <= 1)
    unstreamed, judged = (whole | at_once).sum(), (whole | long_enough).sum()
    if unstreamed > judged / 2:
        yield (
            f"Replies did not really stream: {unstreamed} of {judged} came all at once, so there is no true "
            "TTFT, TPOT or ITL. Turn off buffering in the server or proxy, or set model.stream=false."
        )


def _sample_cautions(entry: Entry, columns: TimingColumns) -> Iterator[str]:
    failed = int(columns.failed.sum())
    answered = len(columns) - failed
    if not entry.finished:
        yield f"The run was stopped early. The figures are those of the {len(columns)} requests that ended."
    if failed and answered:
        yield f"{failed} of {len(columns)} requests failed. Latency and throughput count only the others."
    if answered and (thin := [f"p{rank}" for rank in PERCENTILES if answered * (100 - rank) < 100]):
        yield f"{answered} requests are too few for {', '.join(thin)}. Send 100, or 400 for all intervals."


def _reasoning_cautions(columns: TimingColumns) -> Iterator[str]:
    if not (hidden := columns.reasoning_hidden == 1).any():
        return
    pace = "TPOT and ITL are those of the answer."
    if unknown := int((hidden & np.isnan(columns.paced_tokens)).sum()):
        pace = f"{unknown} have no TPOT, as the server does not say how many of the tokens were the answer's."
    yield (
        f"The server did not stream the reasoning of {hidden.sum()} replies as it was written, so TTFT "
        f"includes thinking time. {pace}"
    )


def _pace_cautions(entry: Entry, columns: TimingColumns) -> Iterator[str]:
    queued_ms, e2e_ms = measured(columns.queued_ms), measured(columns.e2e_ms)
    if len(queued_ms) and len(e2e_ms) and queued_ms.mean() > max(5.0, 0.01 * e2e_ms.mean()):
        yield (
            f"Requests waited {queued_ms.mean():.1f} ms on average in hbench before they were sent. "
            "That is in queued_ms and counts against the limits, but is no part of TTFT or latency."
        )
    if entry.load.get("rate") and not entry.load.get("ramp_to") and overloaded(columns):
        yield "The queue kept growing, so the latencies depend on the run's length. Lower load.rate."
    stall_ms = max((health.lag_max_ms for health in entry.client), default=0.0)
    if stall_ms > _STALL_MS:
        yield f"hbench stalled for up to {stall_ms:.0f} ms, which can inflate the tails. Give it a free core."
    paced = columns.tpot_ms > 0
    tokens, arrivals = columns.paced_tokens[paced].sum(), np.count_nonzero(columns.itl_ms)
    lag_ms = max((health.lag_p99_ms for health in entry.client), default=0.0)
    if arrivals and tokens > 1.01 * arrivals and lag_ms > columns.tpot_ms[paced].mean():
        more = (
            "give it a free core"
            if entry.load.get("concurrency") == 1
            else "add processes with runner.workers"
        )
        yield (
            f"hbench was too busy to read {1 - arrivals / tokens:.0%} of the tokens on their own, so ITL's "
            f"percentiles are too far apart. Use TPOT, or {more}."
        )
    elif arrivals and tokens > 1.25 * arrivals:
        yield f"Tokens came {tokens / arrivals:.1f} at a time, so ITL is not the time per token. Use TPOT."


def _length_cautions(columns: TimingColumns) -> Iterator[str]:
    if (whole := (columns.gap_counts == 0) & (columns.paced_tokens >= _STREAMED_TOKENS)).any():
        yield f"{whole.sum()} replies came in one event, as tool calls often do, and so have no TPOT."
    if np.isnan(columns.output_tokens[~columns.failed]).any():
        yield "The server gave no token counts, so TPOT and token rates are missing. Set model.tokenizer."
    held = ~np.isnan(columns.asked_output_tokens + columns.output_tokens)
    asked, got = columns.asked_output_tokens[held], columns.output_tokens[held]
    if got.sum() < 0.99 * asked.sum():
        yield (
            f"Outputs fell short of the asked length: {got.mean():.1f} tokens on average, "
            f"not {asked.mean():.1f}. The server may not honour ignore_eos."
        )
    sized = ~np.isnan(columns.asked_input_tokens + columns.input_tokens)
    asked, got = columns.asked_input_tokens[sized], columns.input_tokens[sized]
    # A chat template adds a few dozen tokens.
    if sized.any() and not 0.9 * asked.mean() <= got.mean() <= 1.1 * asked.mean() + 64:
        yield (
            f"The server counted {got.mean():.0f} tokens a prompt, not the {asked.mean():.0f} asked for. "
            "Set model.tokenizer to the served model's."
        )
