"""Readings of a server's Prometheus metrics: each engine's names, and their file in the run folder."""

import math
import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from msgspec import Struct

from hbench.records import Entry
from hbench.store import RunFolder
from hbench.store.jsonl import read_lines


class ServerReading(Struct, kw_only=True, omit_defaults=True):
    """What a server's metrics said at one moment. None stands for what it does not give."""

    at_s: float  # Unix time
    engine: str
    queued: float | None = None
    running: float | None = None
    kv_cache: float | None = None  # the share in use, from 0 to 1
    counters: dict[str, float] = {}  # since the server started


# For each engine's prefix, its metrics and what they are called here.
_NAMES = {
    "vllm": {
        "num_requests_waiting": "queued",
        "num_requests_running": "running",
        "kv_cache_usage_perc": "kv_cache",
        "gpu_cache_usage_perc": "kv_cache",  # in older releases
        "prompt_tokens_total": "input_tokens",
        "generation_tokens_total": "output_tokens",
        "prefix_cache_hits_total": "prefix_hits",
        "prefix_cache_queries_total": "prefix_queries",
        "num_preemptions_total": "preemptions",
        "spec_decode_num_draft_tokens_total": "draft_tokens",
        "spec_decode_num_accepted_tokens_total": "accepted_tokens",
        "request_queue_time_seconds_sum": "queue_s",
        "request_queue_time_seconds_count": "queue_count",
    },
    "sglang": {
        "num_queue_reqs": "queued",
        "num_running_reqs": "running",
        "token_usage": "kv_cache",
        "prompt_tokens_total": "input_tokens",
        "generation_tokens_total": "output_tokens",
        "cached_tokens_total": "prefix_hits",
        "num_retracted_requests_total": "preemptions",
        "queue_time_seconds_sum": "queue_s",
        "queue_time_seconds_count": "queue_count",
    },
    "llamacpp": {
        "requests_deferred": "queued",
        "requests_processing": "running",
        "prompt_tokens_total": "input_tokens",  # less the cached ones
        "tokens_predicted_total": "output_tokens",
    },
}
_GAUGES = ("queued", "running", "kv_cache")
_ANY_SAMPLE = re.compile(rf"\n({'|'.join(_NAMES)})[:_]")  # some exporters write `vllm_`
# One pass that skips other lines, since most of a page is histogram buckets.
_SAMPLES = {
    engine: re.compile(rf"\n{engine}[:_]({'|'.join(names)})(?:\{{(.*)\}})?[ \t]+(\S+)")
    for engine, names in _NAMES.items()
}
_LABEL = re.compile(r'(\w+)="((?:[^"\\]|\\.)*)"')
_OF_ONE_BATCH = ("tp_rank", "pp_rank", "moe_ep_rank")  # SGLang's ranks each report the batch that they share


def parse_metrics(page: str, at_s: float, model_name: str | None) -> ServerReading | None:
    """The reading on a page in Prometheus's text format. None if it has no known engine's metrics."""
    page, samples = f"\n{page}", []
    # SGLang lists a metric only once it has a value, so a page may have none of those that are read.
    if not (found := _ANY_SAMPLE.search(page)):
        return None
    engine = found[1]
    for name, labels, text in _SAMPLES[engine].findall(page):
        with suppress(ValueError):
            if math.isfinite(value := float(text)) and value >= 0:
                samples.append((_NAMES[engine][name], dict(_LABEL.findall(labels)), value))
    ours = any(labels.get("model_name") == model_name for _, labels, _ in samples)
    series: dict[str, dict[frozenset[tuple[str, str]], float]] = defaultdict(dict)
    for name, labels, value in samples:
        # SGLang gives a gauge for each priority beside the total.
        is_part = name in _GAUGES and labels.get("priority")
        if not is_part and not (ours and labels.get("model_name", model_name) != model_name):
            key = frozenset(item for item in labels.items() if item[0] not in _OF_ONE_BATCH)
            series[name][key] = max(value, series[name].get(key, 0.0))
    # Counts add up across engines. Of their caches, the fullest is the one that holds requests back.
    values = {name: (max if name == "kv_cache" else sum)(each.values()) for name, each in series.items()}
    gauges = {name: values.pop(name, None) for name in _GAUGES}
    return ServerReading(at_s=at_s, engine=engine, counters=values, **gauges)


def readings_path(folder: RunFolder, entry: Entry) -> Path:
    return folder.path / "metrics" / entry.file


def readings_of(folder: RunFolder, entry: Entry) -> list[ServerReading]:
    """An entry's readings in the order of time; none if its server's metrics were not read."""
    return list(read_lines(readings_path(folder, entry), ServerReading))
