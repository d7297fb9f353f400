"""A dry run: what would be sent."""

from collections.abc import Sequence
from typing import Any

from hbench.load import Load
from hbench.stages.job import Job


def rehearse(jobs: Sequence[Job], load: Load, *, load_run: bool) -> dict[str, Any]:
    for job in jobs:
        print(f"{len(job.requests)} requests. The first:\n{job.model.preview(job.requests[0])}")
    return {}
