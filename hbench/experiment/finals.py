"""Measures a recommendation's two best jobs again, each at its own best load, in interleaved rounds."""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from hbench.experiment.pipeline import Experiment, measure_together
from hbench.load import Load
from hbench.store import RunFolder

_WAVES_A_TURN = 4
_SECONDS_A_TURN = 5.0  # at a rate


def measure_at_steps(
    experiments: Sequence[Experiment], steps: Sequence[Mapping[str, Any]], paths: Sequence[Path]
) -> None:
    """`steps` give each one's `concurrency` and `rate`, and `paths` the folder for its run."""
    finals = list(map(_at_step, experiments, steps, paths))
    for final, path in zip(finals, paths, strict=True):
        if (path / "run.json").exists():
            stored, load = RunFolder.open(path).entries, final.jobs[0].load
            if any(
                entry.load[key] != getattr(load, key) for entry in stored for key in ("requests", "limits")
            ):
                shutil.rmtree(path)  # the limits or the rounds have changed since
    failures = measure_together(finals)
    for path in set(paths) - failures.keys():
        with RunFolder.claim(path) as folder:
            folder.manifest.status = "finished"
            folder.save()


def _at_step(experiment: Experiment, step: Mapping[str, Any], path: Path) -> Experiment:
    traffic = next(job for job in experiment.jobs if job.load)
    settings = {each.name: getattr(traffic.load, each.name) for each in fields(Load)}
    a_turn = round(step["rate"] * _SECONDS_A_TURN) if step["rate"] else _WAVES_A_TURN * step["concurrency"]
    requests = 2 * experiment.rounds * max(a_turn, _WAVES_A_TURN)
    settings |= {**step, "requests": requests, "duration_s": None, "speed": None}
    return Experiment(
        jobs=[replace(traffic, load=Load(**settings))],
        run_dir=path,
        runner=experiment.runner,
        server=experiment.server,
        rounds=experiment.rounds,
        config=experiment.config,
        invocation=experiment.invocation,
    )
