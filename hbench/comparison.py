"""Runs against a baseline: still as accurate, and faster?"""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from hbench.analysis.gates import apply_gates
from hbench.reports import MlflowLogger
from hbench.reports.publishing import publish_comparison
from hbench.stages.baseline import compared, named_and_matched
from hbench.stages.lookup import opened
from hbench.store.folder import refuse_others_reports

__all__ = ["compare"]


def compare(
    runs: Sequence[str | Path],
    *,
    max_drop: float | None = None,
    max_slowdown: float | None = None,
    out: str | Path | None = None,
    mlflow: MlflowLogger | None = None,
) -> dict[str, Any]:
    """Each later run against the first, as `hbench compare --json` gives it.

    A run is a folder or an MLflow run id. With `out`, the report is written in that folder.
    """
    if out is not None:
        refuse_others_reports(Path(out), ["report.html"], ours=["comparison.json", "summary.json"])
    with ExitStack() as stack:
        named, matches = named_and_matched([stack.enter_context(opened([run], mlflow)) for run in runs])
        comparison = compared(named, matches)
        comparison["gates"] = apply_gates(comparison, max_drop, max_slowdown)
        if out is not None:
            publish_comparison(Path(out), comparison, matches)
        return comparison
