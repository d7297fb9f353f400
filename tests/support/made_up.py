"""Run folders written from arithmetic, with no model or clock, so that a report's every figure is known."""

import json
import math

import msgspec

from hbench.load.readings import ServerReading, readings_path
from hbench.records import ClientHealth, Entry, Prediction, Score, Timings, TokenLogprobs
from hbench.store import RunFolder

CREATED = "2026-03-05T14:07:00+00:00"
_KEPT_UP = ClientHealth(duration_s=1, cpu_share=0, lag_mean_ms=0, lag_p99_ms=0, lag_max_ms=0)
_TOKENS = 8


def new_entry(folder, model, dataset, **fields):
    fingerprint = {"data": dataset}
    return folder.add_entry(
        Entry(model=model, dataset=dataset, file="", fingerprint=fingerprint, finished=True, **fields)
    )


def add_answers(folder, outcomes, model="m", *, blur=None):
    """One question for each outcome. With `blur`, the likeliest token's chance is lower by so much."""
    entry = new_entry(folder, model, "quiz", metric="accuracy")
    chances = {"A": 0.9 - (blur or 0), "B": 0.1 + (blur or 0)}
    top = [(token, math.log(chance)) for token, chance in chances.items()]
    folder.write_predictions(
        entry,
        (
            Prediction(
                id=str(n),
                prompt=f"Question: Which of these rivers is the longest in the region numbered {n}?\nAnswer:",
                prediction="A",
                error=None,
                timings=None,
                top_logprobs=[] if blur is None else [TokenLogprobs(*top[0], top)],
            )
            for n in range(len(outcomes))
        ),
    )
    folder.write_scores(
        entry,
        (
            Score(
                id=str(n),
                outcome=each,
                score=float(each == "correct"),
                answer="A",
                gold="A",
                sample_digest=str(n),
            )
            for n, each in enumerate(outcomes)
        ),
    )
    return entry


def add_steps(folder, levels, *, slots, token_ms, model="m", invalid=(), limit_ms=500):
    """A search over a server in which each request beyond its `slots` waits for one."""
    series = {"by": "concurrency", "percentile": 90, "steady": False, "search": True, "complete": True}
    for place, level in enumerate(levels):
        running, start_s = min(level, slots), 1e9 + 1000 * place
        gap_ms = token_ms * (1 + running / 8)
        ttft_ms = 4 * gap_ms + (level / running - 1) * 12 * gap_ms
        e2e_ms = ttft_ms + (_TOKENS - 1) * gap_ms
        entry = new_entry(
            folder,
            model,
            "traffic",
            job=1,
            step=f"concurrency={level}",
            load_run=True,
            load={"concurrency": level, "limits": {"ttft_ms": limit_ms}},
            endpoint="http://127.0.0.1:1",
            started_s=[start_s],
            client=[_KEPT_UP.replace(lag_mean_ms=900 * (level in invalid))],
            details={"series": series},
        )
        waves = math.ceil(100 / level)
        timings = (
            Timings(
                sent_s=start_s + n // level * e2e_ms / 1e3,
                ttft_ms=ttft_ms,
                ttfa_ms=ttft_ms,
                e2e_ms=e2e_ms,
                gaps_ms=[gap_ms] * (_TOKENS - 1),
            )
            for n in range(waves * level)
        )
        reply = {
            "prediction": "word",
            "error": None,
            "output_tokens": _TOKENS,
            "input_tokens": 40,
            "cached_tokens": 10,
        }
        folder.write_predictions(
            entry, (Prediction(id=str(n), prompt="Go", timings=t, **reply) for n, t in enumerate(timings))
        )
        gauges = {"running": running, "queued": level - running, "kv_cache": running / 16}
        span_s = waves * e2e_ms / 1e3
        readings = [
            ServerReading(at_s=start_s + (n + 0.5) * span_s / 20, engine="vllm", **gauges) for n in range(20)
        ]
        idle = [ServerReading(at_s=start_s + s, engine="vllm", running=0, queued=0) for s in (-1, span_s + 1)]
        readings_path(folder, entry).parent.mkdir(parents=True, exist_ok=True)
        readings_path(folder, entry).write_bytes(
            msgspec.json.Encoder().encode_lines([idle[0], *readings, idle[1]])
        )


def write_run(hbench, path, fill, status="finished"):
    """The run that `fill(folder)` makes, with its reports."""
    with RunFolder.claim(hbench.folder / path) as folder:
        fill(folder)
        folder.manifest.created, folder.manifest.status = CREATED, status
        folder.manifest.command = ["hbench", "model=vllm_api", f"run_dir={path}"]
        folder.save()
    return hbench("mode=viz", f"run_dir={path}")


def write_sweep(hbench, path, jobs, **stored):
    """The sweep of `jobs`, whose folders have been written, with its reports."""
    summary = {"jobs": jobs, "created": CREATED, "command": ["hbench", "-m"], **stored}
    (hbench.folder / path).mkdir(exist_ok=True)
    (hbench.folder / path / "summary.json").write_text(json.dumps(summary))
    return hbench("mode=viz", f"run_dir={path}")
