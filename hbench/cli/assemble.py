"""Composed configs to an `Experiment`."""

import sys
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from hbench._secrets import MASK, register
from hbench.cli.build import build, call
from hbench.cli.composing import Command
from hbench.errors import InputError
from hbench.experiment import Experiment, Job


def assemble(configs: Sequence[DictConfig], command: Command) -> Experiment:
    """One job for each config. The settings of the run as a whole are the first one's."""
    # A user's class may sit in the working folder or beside its YAML file.
    sys.path += [
        folder for folder in (str(Path.cwd()), command.config_dir) if folder and folder not in sys.path
    ]
    settings = [_resolved(config) for config in configs]
    first = settings[0]
    keys = [field.name for field in fields(Experiment) if first.get(field.name) is not None]
    arguments = {key: build(first[key], key, first["seed"]) for key in keys}
    experiment: Experiment = call(Experiment, arguments | {"jobs": []}, "")
    experiment.jobs = [] if experiment.mode == "viz" else [_job(each) for each in settings]
    experiment.config, experiment.command = _without_secrets(first), command.words()
    return experiment


def _job(settings: dict[str, Any]) -> Job:
    seed, dataset = settings["seed"], dict(settings["dataset"])
    usual_evaluator = dataset.pop("evaluator", None)
    parts = {
        "dataset": build(dataset, "dataset", seed),
        **{key: build(settings[key], key, seed) for key in ("model", "inferencer", "retriever")},
    }
    if settings.get("evaluator"):
        parts["evaluator"] = build(settings["evaluator"], "evaluator", seed)
    elif usual_evaluator:
        parts["evaluator"] = build(usual_evaluator, "dataset.evaluator", seed)
    job: Job = call(Job, parts | {"repeats": settings["repeats"], "seed": seed}, "")
    return job


def _resolved(config: DictConfig) -> dict[str, Any]:
    """Plain values. A prompt is left as written, because `${...}` in it is text."""
    config = config.copy()
    with open_dict(config):
        raw: Any = OmegaConf.to_container(config.dataset)
        if "prompt" in raw:
            config.dataset.prompt = None
    try:
        settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"{error.full_key} has no usable value ({cause}). Set {error.full_key}=VALUE."
        ) from None
    if "prompt" in raw:
        settings["dataset"]["prompt"] = raw["prompt"]
    return dict(settings)


def _without_secrets(value: Any, key: str = "") -> Any:
    if not isinstance(value, dict):
        return value
    if key == "headers":
        for secret in value.values():
            register(str(secret).split()[-1] if str(secret).strip() else "")
        return dict.fromkeys(value, MASK)
    return {name: _without_secrets(inner, name) for name, inner in value.items()}
