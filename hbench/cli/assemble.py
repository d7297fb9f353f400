"""Composed settings to an `Experiment`."""

import re
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hbench._secrets import masked
from hbench._settings import digest
from hbench._text import first_line, suggest
from hbench.cli.build import build, call
from hbench.cli.command import Command
from hbench.datasets import Dataset
from hbench.errors import InputError
from hbench.experiment import Experiment, Job

_MODEL_SIDE = ("model", "model_label")
_DATASET_SIDE = ("dataset", "dataset_label", "inferencer", "retriever", "evaluator", "repeats")
_RUN_WIDE = tuple(
    field.name for field in fields(Experiment) if field.name not in ("jobs", "config", "command")
)
_READ_HERE = (
    *_RUN_WIDE,
    *_MODEL_SIDE,
    *_DATASET_SIDE,
    "seed",
    "partitioner",
    "sandbox",
    "models",
    "datasets",
)
_MODEL_READS = re.compile(r"(.*_)?(prompt|template)|stop")
_ONE_INTERPOLATION = re.compile(r"\$\{[\w.:,]+\}")


def assemble(configs: Sequence[dict[str, Any]], command: Command) -> Experiment:
    """One job for each config. The settings of the run as a whole are the first one's."""
    _check_top_level(configs[0])
    settings = [resolved(config) for config in configs]
    shown = masked(settings[0] | overview(settings))  # first, so that no error can quote a secret
    first = settings[0]
    if type(first.get("seed")) is not int:
        raise InputError(f"seed={first.get('seed')} is not allowed. Give a whole number.")
    for key in ("model", "dataset", "inferencer", "retriever", "load", "runner"):
        for each in settings:
            if not isinstance(each.get(key), dict) or "_target_" not in each[key]:
                raise InputError(f"{key} names no class. Choose {key}=OPTION, or give it a _target_.")
    for key in ("partitioner", "sandbox"):  # other parts hold copies, whose keys the user never typed
        build(first.get(key), key, first["seed"])
    arguments = {
        key: build(first[key], key, first["seed"]) for key in _RUN_WIDE if first.get(key) is not None
    }
    experiment: Experiment = call(Experiment, arguments | {"jobs": []}, "")
    if any("task" in each["dataset"] for each in settings):  # a user's task may change the working folder
        experiment.run_dir = Path(experiment.run_dir).expanduser().absolute()
    # Only the replies that a killed load run left unread need a model, for its codec.
    if experiment.mode != "viz" or any(Path(experiment.run_dir).expanduser().glob("predictions/*/*.spool-*")):
        _check_distinct(settings)
        datasets: dict[str, Dataset] = {}
        experiment.jobs = [_job(each, datasets) for each in settings]
    experiment.config, experiment.command = shown, command.words()
    return experiment


def overview(settings: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The jobs' settings as one config: `models` and `datasets` stand for a side that has several."""
    config = dict(settings[0])
    for name, side in (("models", _MODEL_SIDE), ("datasets", _DATASET_SIDE)):
        parts = ({key: each[key] for key in side if key in each} for each in settings)
        distinct = list({digest([part]): part for part in parts}.values())
        if len(distinct) > 1:
            config = {key: value for key, value in config.items() if key not in side} | {name: distinct}
    return config


def resolved(config: dict[str, Any]) -> dict[str, Any]:
    """With each `${...}` filled in, but in what a model reads, where it is text."""
    try:
        node = OmegaConf.create(_escaped(config))
        settings: Any = OmegaConf.to_container(node, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        cause = first_line(error)
        raise InputError(
            f"{error.full_key} has no usable value ({cause}). Set {error.full_key}=VALUE."
        ) from None
    return dict(settings)


def _escaped(value: Any, is_text: bool = False) -> Any:
    if isinstance(value, dict):
        return {k: _escaped(v, is_text or bool(_MODEL_READS.fullmatch(str(k)))) for k, v in value.items()}
    if isinstance(value, list):
        return [_escaped(item, is_text) for item in value]
    if is_text and isinstance(value, str) and not _ONE_INTERPOLATION.fullmatch(value):
        return re.sub(r"(?<!\\)\$\{", r"\\${", value)
    return value


def _check_top_level(config: dict[str, Any]) -> None:
    """A key of the user's own is there to be referred to. Any other would do nothing, unnoticed."""
    for key in config:
        if key not in _READ_HERE and f"${{{key}" not in str(config):
            inside = [
                f"{group}.{key}" for group, node in config.items() if isinstance(node, dict) and key in node
            ]
            remedy = f"Did you mean {' or '.join(inside)}?" if inside else suggest(str(key), _READ_HERE)
            raise InputError(f"{key} is no setting, and nothing refers to it. {remedy}")


def _check_distinct(settings: Sequence[dict[str, Any]]) -> None:
    if len({digest([each]) for each in settings}) < len(settings):
        raise InputError(
            "Two entries of models or datasets have the same settings (the command line outranks a file's). "
            "Remove one, set them apart, or give each a label to run both."
        )


def _job(settings: dict[str, Any], datasets: dict[str, Dataset]) -> Job:
    seed, dataset = settings["seed"], dict(settings["dataset"])
    usual_evaluator = dataset.pop("evaluator", None)
    if (name := digest([dataset])) not in datasets:  # its rows are read once for all the models
        datasets[name] = build(dataset, "dataset", seed)
    parts = {key: build(settings[key], key, seed) for key in ("model", "inferencer", "retriever")}
    if settings.get("evaluator"):
        parts["evaluator"] = build(settings["evaluator"], "evaluator", seed)
    elif usual_evaluator:
        parts["evaluator"] = build(usual_evaluator, "dataset.evaluator", seed)
    plain = {
        key: settings[key] for key in ("repeats", "seed", "model_label", "dataset_label") if key in settings
    }
    job: Job = call(Job, parts | plain | {"dataset": datasets[name]}, "")
    return job
