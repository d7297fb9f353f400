"""A dry run prints what would be sent. It reaches no server, loads no weights and writes nothing."""

import json
import re
from collections.abc import Sequence
from itertools import islice
from typing import Any

from hbench.experiment.job import Job
from hbench.experiment.measure import with_defaults
from hbench.inferencers.base import build_requests
from hbench.load import Load, Search
from hbench.models import Model
from hbench.models.base import pairs_of
from hbench.records import Message, Request

_SHOWN = 3
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def dry_run(jobs: Sequence[Job], loads: Sequence[Load | None]) -> dict[str, Any]:
    for job, load in zip(jobs, loads, strict=True):
        load_run = load is not None
        job.dataset.check(load_run=load_run)
        firsts = _load_requests(job, load) if load else [r for r in job.requests if r.repeat == 0]
        for request in firsts[:_SHOWN]:
            # A dataset's control characters must not drive the terminal.
            print(_CONTROL.sub(lambda found: ascii(found[0])[1:-1], _shown(request, job.model)), end="\n\n")
        model = job.model.label if job.model.name else "the server's model"
        print(f"{job.dataset.label} on {model}: {_count(job, load)}. Nothing was sent.")
        if not load_run and (dropped := sum(request.dropped_examples > 0 for request in firsts)):
            print(f"{dropped} of {len(firsts)} prompts lose in-context examples to fit the window.")
        for note in job.notes(load_run=load_run):
            print(note)
    return {}


def _load_requests(job: Job, load: Load) -> list[Request]:
    samples = list(islice(job.dataset.workload(load.salt or "dry run", load.count), _SHOWN))
    return build_requests(
        job.inferencer, job.bound_retriever.over(samples), job.model, load.seed, lambda id: [0]
    )


def _count(job: Job, load: Load | None) -> str:
    if load:
        steps = []
        for label, step in load.known_steps():
            sent = with_defaults(step, job).count
            extent = f"{sent} requests" if sent else f"requests for {step.duration_s:g} s"
            steps.append(f"{extent} at {label}" if label else extent)
        later = " and at each later step" if isinstance(load, Search) else ""
        return ", ".join(steps) + later + (f", after {load.warmup} to warm up" if load.warmup else "")
    count = f"{len(job.requests)} requests"
    if pairs := sum(len(pairs_of(request)) for request in job.requests):
        return f"{count}, with {pairs} texts to score"
    return f"{count} to open conversations" if any(request.turns for request in job.requests) else count


def _shown(request: Request, model: Model) -> str:
    if pairs := [model.as_scored(*pair) for pair in pairs_of(request)]:
        by_context: dict[str, list[str | None]] = {}
        for context, continuation in pairs:
            by_context.setdefault(context, []).append(continuation)
        blocks = [
            f"{context}\n--- scored: {', '.join('all of it' if t is None else _quoted(t) for t in texts)}"
            for context, texts in by_context.items()
        ]
        return "\n".join([f"=== sample {request.id}", *blocks])
    settings = [f"sample {request.id}", f"at most {request.max_out_len} tokens"]
    if stops := model.stop_strings(request):
        settings.append(f"stop at {', '.join(map(_quoted, stops))}")
    if request.tools:
        settings.append(f"tools {', '.join(str(tool.get('name')) for tool in request.tools)}")
    if request.json_schema:
        settings.append("with a JSON schema")
    prompt = model.preview(request)
    text = prompt if isinstance(prompt, str) else "\n".join(map(_message, prompt))
    return f"=== {'; '.join(settings)}\n{text}"


def _message(message: Message) -> str:
    media = "".join(f"<{each.type} {each.source[:200]}>\n" for each in message.media)
    return f"--- {message.role}\n{media}{message.content}"


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
