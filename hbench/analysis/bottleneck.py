"""What a server said of itself during a load run, and what limited it. See docs/bottlenecks.md."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from hbench.analysis.timings import TimingColumns, measured, peak_in_flight
from hbench.load.readings import ServerReading
from hbench.records import Entry

Row = dict[str, Any]

_QUEUEING_SHARE = 0.25  # of the latency. A queue is waste, so it need not be the largest part
_FULL_CACHE = 0.9
_PREEMPTED_SHARE = 0.01
_COUNTING_SLACK = 0.02
_SLOW_LOAD_MS = 1000


@dataclass(frozen=True)
class _Stretch:
    """One unbroken period of load, which is a whole step or one turn of it, with its readings."""

    start_s: float
    end_s: float
    readings: list[ServerReading]

    @property
    def inside(self) -> list[ServerReading]:
        return [each for each in self.readings if self.start_s < each.at_s < self.end_s]

    @property
    def spanning(self) -> list[ServerReading]:
        """From the last reading before the load to one after it; none if either is missing."""
        before = [each for each in self.readings if each.at_s <= self.start_s]
        whole = before and self.readings[-1].at_s >= self.end_s
        return self.readings[len(before) - 1 :] if whole else []

    def weighted(self) -> Iterator[tuple[ServerReading, float]]:
        """Each reading with the time that is nearest to it, since a busy server answers less often."""
        inside = self.inside
        edges_s = [self.start_s, *((a.at_s + b.at_s) / 2 for a, b in pairwise(inside)), self.end_s]
        return zip(inside, np.diff(edges_s).tolist(), strict=False)


_Weighted = Sequence[tuple[ServerReading, float]]


def server_figures(
    entry: Entry, columns: TimingColumns, readings: Sequence[ServerReading], row: Row
) -> tuple[Row, list[str]]:
    """The `server` of a `perf` row, and cautions about the row's timings."""
    stretches = _stretches(entry, columns, readings)
    weighted = [pair for stretch in stretches for pair in stretch.weighted()]
    restarted = any(map(_counted_backwards, stretches))
    grown = {} if restarted else _growth(stretches)
    engine = readings[0].engine if readings else None
    if engine == "sglang" and "input_tokens" in grown:  # it lists a counter only once that has counted
        grown = {"prefix_hits": 0.0, "preemptions": 0.0, "prefix_queries": grown["input_tokens"]} | grown
    told = entry.details.get("server", {})
    # A request that failed or was abandoned may go on in the server, where it looks like another's.
    accounted = entry.finished and not columns.failed.any() and ("output_tokens" in grown or weighted)
    others = _other_clients(columns, weighted, grown, engine) if accounted else None
    hits = _percent(grown.get("prefix_hits"), grown.get("prefix_queries"))
    server = {
        "engine": told.get("engine") or engine,
        **{name: told.get(name) for name in ("version", "window", "slots")},
        "queued": _gauge(weighted, "queued"),
        "running": _gauge(weighted, "running"),
        "kv_cache_percent": _gauge(weighted, "kv_cache", 100),
        "prefix_hit_percent": row["cached_percent"] if hits is None else hits,
        "preemptions": round(grown["preemptions"]) if "preemptions" in grown else None,
        "draft_accepted_percent": _percent(
            grown.get("accepted_tokens", np.nansum(columns.accepted_tokens)),
            grown.get("draft_tokens", np.nansum(columns.draft_tokens)),
        ),
        "other_clients": bool(others) if accounted else None,
    }
    server["time_ms"] = _time_split(columns, grown, server)
    server["limited_by"] = _limited_by(entry, row, server, weighted)
    server["explanation"] = server["limited_by"] and _explanation(row, server)
    return server, [*_cautions(columns, others, restarted=restarted)]


def _stretches(entry: Entry, columns: TimingColumns, readings: Sequence[ServerReading]) -> list[_Stretch]:
    of_call = np.searchsorted(entry.started_s[1:], columns.sent_s)
    of_reading = np.searchsorted(entry.started_s[1:], [each.at_s for each in readings])
    return [
        _Stretch(
            float(columns.sent_s[of_call == period].min()),
            float(columns.ended_s[of_call == period].max()),
            [readings[place] for place in np.flatnonzero(of_reading == period).tolist()],
        )
        for period in np.unique(of_call)
    ]


def _counted_backwards(stretch: _Stretch) -> bool:
    return any(
        after.counters.get(name, value) < value
        for before, after in pairwise(each for each in stretch.readings if each.counters)
        for name, value in before.counters.items()
    )


def _growth(stretches: Sequence[_Stretch]) -> dict[str, float]:
    """By how much each counter grew under the load. Empty unless all of it lies between two readings."""
    grown: Counter[str] = Counter()
    for stretch in stretches:
        if not (readings := stretch.spanning):
            return {}
        grown.update(readings[-1].counters)
        grown.subtract({name: readings[0].counters.get(name, 0) for name in readings[-1].counters})
    return dict(grown)


def _gauge(weighted: _Weighted, name: str, scale: float = 1) -> Row | None:
    known = [(value, span_s) for each, span_s in weighted if (value := getattr(each, name)) is not None]
    if not known:
        return None
    values, spans_s = zip(*known, strict=True)
    mean = float(np.average(values, weights=spans_s))
    return {"mean": round(scale * mean, 2), "max": round(scale * max(values), 2)}


def _percent(part: float | None, whole: float | None) -> float | None:
    return round(min(100.0, 100 * float(part / whole)), 2) if part is not None and whole else None


def _other_clients(
    columns: TimingColumns, weighted: _Weighted, grown: dict[str, float], engine: str | None
) -> str | None:
    """The evidence that the server had other work, if there is any."""
    if columns.token_source == "server":
        for name, verb in (("output_tokens", "wrote"), ("input_tokens", "read")):
            ours, theirs = getattr(columns, name).sum(), grown.get(name, 0)
            read_again = name == "input_tokens" and grown.get("preemptions")
            # Servers differ by a token or two a reply in what they count.
            if theirs > (1 + _COUNTING_SLACK) * ours + 2 * len(columns) and not read_again:
                return f"it {verb} {theirs:,.0f} tokens, of which {ours:,.0f} were this run's"
    # SGLang refreshes its gauges only now and then, so they may still show the step before.
    if engine != "sglang":
        peak = peak_in_flight(columns.sent_s, columns.ended_s)
        held = [(each.queued or 0) + (each.running or 0) for each, _ in weighted]
        if sum(count > peak for count in held) >= max(2, len(held) / 4):
            return f"it held up to {max(held):.0f} requests, and this run never more than {peak}"
    return None


def _time_split(columns: TimingColumns, grown: dict[str, float], server: Row) -> Row | None:
    """A request's mean latency in three parts: by the replies' own timings, or else by the metrics."""
    if (timed := ~np.isnan(columns.server_prefill_ms)).any():
        prefill_ms, decode_ms = columns.server_prefill_ms[timed], columns.server_decode_ms[timed]
        # The first output may be held back, as a tool call is, and the last byte may lag the last token.
        started_ms = np.fmin(columns.ttft_ms[timed], columns.e2e_ms[timed] - decode_ms)
        unexplained_ms = np.maximum(0, started_ms - prefill_ms - columns.server_load_ms[timed])
        # What even the luckiest request paid is the network's, unless others were always ahead of it.
        fixed_ms = 0 if server["other_clients"] else unexplained_ms.min()
        parts = unexplained_ms.mean() - fixed_ms, prefill_ms.mean(), decode_ms.mean()
    elif (streamed := ~np.isnan(columns.ttft_ms)).any() and (grown.get("queue_count") or server["queued"]):
        ttft_ms, e2e_ms = columns.ttft_ms[streamed].mean(), columns.e2e_ms[streamed].mean()
        if grown.get("queue_count"):
            queue_ms = 1e3 * grown.get("queue_s", 0) / grown["queue_count"]
        else:  # by Little's law, the queue holds the same share of the requests as of their time
            queued, running = server["queued"]["mean"], (server["running"] or {}).get("mean", np.inf)
            queue_ms = queued and e2e_ms * queued / (queued + running)
        parts = min(queue_ms, ttft_ms), max(0, ttft_ms - queue_ms), e2e_ms - ttft_ms
    else:
        return None
    return {name: round(float(ms), 3) for name, ms in zip(("queue", "prefill", "decode"), parts, strict=True)}


def _missed_limits(entry: Entry, row: Row) -> set[str]:
    needed = entry.details.get("series", {}).get("percentile", 99)
    within = row["goodput"]["within"] if row["goodput"] else {}
    # Failures miss every limit, and say nothing of which latency was too long.
    answered = 1 - row["failed"] / row["requests"]
    return {name for name, percent in within.items() if percent is not None and percent < needed * answered}


def _limited_by(entry: Entry, row: Row, server: Row, weighted: _Weighted) -> str | None:
    if (server["preemptions"] or 0) >= _PREEMPTED_SHARE * row["requests"]:
        return "kv_cache"
    if not (time_ms := server["time_ms"]):
        # Replies that came whole cannot be split, but a queue still shows.
        queued, running = (server[name] and server[name]["mean"] for name in ("queued", "running"))
        if not (queued and running and queued >= _QUEUEING_SHARE * (queued + running)):
            return None
    else:
        # Where one latency missed its limit, only its own parts can be to blame.
        missed = _missed_limits(entry, row)
        if missed == {"tpot_ms"}:
            return "decoding"
        queue_ms, prefill_ms = time_ms["queue"], time_ms["prefill"]
        decode_ms = 0 if missed == {"ttft_ms"} else time_ms["decode"]
        alone = row["peak_concurrency"] == 1 and not server["other_clients"]
        if alone or queue_ms <= _QUEUEING_SHARE * (queue_ms + prefill_ms + decode_ms):
            return "prefill" if prefill_ms > decode_ms else "decoding"
    waits = [(each.kv_cache or 0, span_s * (each.queued or 0)) for each, span_s in weighted]
    for_cache_s = sum(waited_s for share, waited_s in waits if share >= _FULL_CACHE)
    return "kv_cache" if for_cache_s > sum(waited_s for _, waited_s in waits) / 2 else "queueing"


def _explanation(row: Row, server: Row) -> str:
    time_ms, queued, running = server["time_ms"], server["queued"], server["running"]

    def took(part: str) -> str:
        return f"{_duration(time_ms[part])} of its {_duration(row['e2e_ms']['mean'])}"

    match server["limited_by"]:
        case "kv_cache":
            cache, count = server["kv_cache_percent"], server["preemptions"]
            facts = [
                cache and f"it was up to {cache['max']:.0f}% full",
                count and f"the server preempted {count:,} running request{'s' * (count > 1)}",
                queued and queued["mean"] >= 0.05 and f"{_count(queued)} waited on average",
            ]
            return f"Limited by the KV cache: {', '.join(filter(None, facts))}."
        case "queueing":
            slots = server["slots"]
            facts = [
                time_ms and f"a request waited {took('queue')} to be started",
                queued and running and f"on average {_count(queued)} queued while {_count(running)} ran",
                slots and f"the server has {slots} slot{'s' * (slots > 1)}",
            ]
            return f"Limited by queueing: {'; '.join(filter(None, facts))}."
        case "prefill":
            prompt = row["input_tokens"] and row["input_tokens"] / (row["requests"] - row["failed"])
            what = f"reading a prompt of {prompt:,.0f} tokens" if prompt else "reading the prompt"
            return f"Limited by prefill: a request spent {took('prefill')} {what}, {_queue_aside(time_ms)}."
    pace = f" at {_duration(row['tpot_ms']['mean'])} a token" if row["tpot_ms"]["mean"] else ""
    return f"Limited by decoding: a request spent {took('decode')} writing{pace}, {_queue_aside(time_ms)}."


def _queue_aside(time_ms: Row) -> str:
    return f"and {_duration(time_ms['queue']) if time_ms['queue'] >= 1 else 'none'} in the queue"


def _count(gauge: Row) -> str:
    return f"{gauge['mean']:,.1f}".removesuffix(".0")


def _duration(ms: float) -> str:
    return f"{ms:.3g} ms" if ms < 999.5 else f"{ms / 1e3:,.1f} s"


def _cautions(columns: TimingColumns, others: str | None, *, restarted: bool) -> Iterator[str]:
    if others:
        yield (
            f"The server had other clients: {others}. These timings include their load, "
            "so measure again when it is idle."
        )
    if restarted:
        yield (
            "The server's counters went backwards, so it restarted or its metrics came from several "
            "replicas. Point model.server_metrics at one replica."
        )
    loads_ms = measured(columns.server_load_ms)
    if len(loads_ms) and loads_ms.max() > _SLOW_LOAD_MS + 3 * loads_ms.min():
        yield (
            f"The server took up to {_duration(loads_ms.max())} to get the model ready, which is part of "
            "TTFT. Set load.warmup=1."
        )
