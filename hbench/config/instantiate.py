"""Builds an `Experiment` from composed settings, checking each value against its class's annotation.

`hydra.utils.instantiate` would do the building, but it reads `${...}` in prompts again, checks no
types, and cannot say which key was at fault.
"""

import inspect
import re
from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

import msgspec
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hbench._process import describe
from hbench._secrets import masked
from hbench._settings import as_list, digest
from hbench._text import first_line, suggest
from hbench.config.command import DESCRIPTIVE, Command
from hbench.datasets import Dataset
from hbench.errors import HbenchError, InputError
from hbench.experiment import Experiment, Job

_MODEL_SIDE = ("model", "model_label")
_DATASET_SIDE = (
    "dataset",
    "dataset_label",
    "inferencer",
    "retriever",
    "evaluator",
    "evaluators",
    "repeats",
    "dataset_load",
)
_RUN_WIDE = tuple(
    field.name
    for field in fields(Experiment)
    if field.name not in ("jobs", "config", "command", "invocation")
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
    "traffic",
    "data_root",
    "leave_out",
    "skip_missing",
)
_MODEL_READS = re.compile(r"(.*_)?(prompt|template)|stop|system|(json_)?schema")
_ONE_INTERPOLATION = re.compile(r"\$\{[\w.:,]+\}")

_TYPE_WORDS = {
    "int": "a whole number",
    "float": "a number",
    "str": "text",
    "bool": "true or false",
    "array": "a list",
    "object": "a mapping",
}


def to_experiment(configs: Sequence[dict[str, Any]], command: Command) -> Experiment:
    """An experiment with one job for each config. The first config gives the run-wide settings."""
    _check_top_level(configs[0])
    settings = [resolved(config) for config in configs]
    shown = _recorded(settings)  # first, so that no error can quote a secret
    first: dict[str, Any] = settings[0] | {
        "load": next((s for s in settings if "dataset_load" not in s), settings[0]).get("load")
    }
    if type(first.get("seed")) is not int:
        raise InputError(f"seed={first.get('seed')} is not allowed. Give a whole number.")
    for key in ("model", "dataset", "inferencer", "retriever", "load", "runner"):
        for each in settings:
            if not isinstance(each.get(key), dict) or "_target_" not in each[key]:
                raise InputError(f"{key} names no class. Choose {key}=OPTION, or give it a _target_.")
    for key in ("partitioner", "sandbox"):  # other parts hold copies, whose keys the user never typed
        instantiate(first.get(key), key, first["seed"])
    arguments = {
        key: instantiate(first[key], key, first["seed"]) for key in _RUN_WIDE if first.get(key) is not None
    }
    experiment: Experiment = _call_checked(Experiment, arguments | {"jobs": []}, "")
    if experiment.server and command.text("model.url"):
        raise InputError("server= starts a server and points the model at it. Leave model.url out.")
    if any("task" in each["dataset"] for each in settings):  # a user's task may change the working folder
        experiment.run_dir = Path(experiment.run_dir).expanduser().absolute()
    # Only the replies that a killed load run left unread need a model, for its codec.
    if experiment.mode != "viz" or any(Path(experiment.run_dir).expanduser().glob("predictions/*/*.spool-*")):
        _check_distinct(settings)
        datasets: dict[str, Dataset] = {}
        experiment.jobs = [_job(each, datasets) for each in settings]
    if first.get("leave_out") or first.get("skip_missing") or (first.get("data_root") and len(settings) > 1):
        from hbench.config.data import LEFT_OUT, leave_out, name_of

        every_job = experiment.jobs
        if reasons := leave_out(experiment, first):
            # An entry finds its settings by its job's place in the list.
            kept = [
                each for each, job in zip(settings, every_job, strict=False) if name_of(job) not in reasons
            ]
            shown = _recorded(kept or settings) | {LEFT_OUT: reasons}
    experiment.config, experiment.command = shown, command.words()
    return experiment


def _recorded(settings: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The config that a run keeps: without secrets, or what only describes a dataset."""
    plain = [
        each | {"dataset": {key: value for key, value in each["dataset"].items() if key not in DESCRIPTIVE}}
        if isinstance(each.get("dataset"), dict)
        else each
        for each in settings
    ]
    config: dict[str, Any] = masked(plain[0] | overview(plain))
    return config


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
    """The config with each `${...}` filled in, except in prompts and stop strings, where it is plain text."""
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
    """Refuse an unknown top-level key, unless another setting refers to it."""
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
    if settings.get("data_root") or dataset.keys() & DESCRIPTIVE:
        from hbench.config.data import placed

        dataset = placed(dataset, settings.get("data_root"), parameters(dataset["_target_"], "dataset"))
    if (name := digest([dataset])) not in datasets:  # its rows are read once for all the models
        datasets[name] = instantiate(dataset, "dataset", seed)
    parts = {key: instantiate(settings[key], key, seed) for key in ("model", "inferencer", "retriever")}
    if "dataset_load" in settings:
        parts["load"] = instantiate(settings["dataset_load"], "load", seed)
    if several := settings.get("evaluators"):
        named = {name: instantiate(node, f"evaluator.{name}", seed) for name, node in several.items()}
        parts["evaluator"], parts["further_evaluators"] = named.pop(next(iter(named))), named
    elif settings.get("evaluator"):
        parts["evaluator"] = instantiate(settings["evaluator"], "evaluator", seed)
    elif usual_evaluator:
        parts["evaluator"] = instantiate(usual_evaluator, "dataset.evaluator", seed)
    plain = {
        key: settings[key] for key in ("repeats", "seed", "model_label", "dataset_label") if key in settings
    }
    job: Job = _call_checked(Job, parts | plain | {"dataset": datasets[name]}, "")
    return job


def instantiate(node: Any, key: str, seed: int) -> Any:
    """Build the objects in `node`, which stands at `key`. A class that takes a `seed` gets the run's."""
    if isinstance(node, list):
        return [instantiate(item, f"{key}.{index}", seed) for index, item in enumerate(node)]
    if not isinstance(node, dict):
        return node
    values = {name: instantiate(value, f"{key}.{name}", seed) for name, value in node.items()}
    if "_target_" not in values:
        return values
    target = _locate(values.pop("_target_"), key)
    if "seed" in inspect.signature(target).parameters:
        values.setdefault("seed", seed)
    if values.pop("_partial_", False):
        return partial(target, **values)
    return _call_checked(target, values, key)


def _call_checked(target: Callable[..., Any], values: dict[str, Any], key: str) -> Any:
    prefix = f"{key}." if key else ""
    signature = inspect.signature(target)
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in signature.parameters.values())
    for name in values:
        if name not in signature.parameters and not takes_any:
            raise InputError(
                f"{prefix}{name} is no setting of {target.__name__}. {suggest(name, signature.parameters)}"
            )
    if inspect.isabstract(target):
        missing = ", ".join(sorted(getattr(target, "__abstractmethods__", ())))
        raise InputError(
            f"{target.__name__}, named by {prefix}_target_, lacks {missing}. Add that to the class."
        )
    try:
        signature.bind(**values)
    except TypeError as error:
        raise InputError(f"{target.__name__} is {error}. Add it as +{prefix}NAME=VALUE.") from None
    hints = _hints(target)
    return target(
        **{name: _checked(value, hints.get(name, Any), prefix + name) for name, value in values.items()}
    )


def parameters(path: str, key: str) -> dict[str, Any]:
    """The annotation of each setting that the class at `path` takes; `**` if it takes any."""
    target = _locate(path, key)
    return {
        "**" if parameter.kind is parameter.VAR_KEYWORD else name: _hints(target).get(name, Any)
        for name, parameter in inspect.signature(target).parameters.items()
    }


def kinds_of(hint: Any) -> tuple[Any, ...]:
    """The types that an annotation allows."""
    if get_origin(hint) is Annotated:
        return kinds_of(get_args(hint)[0])
    if get_origin(hint) in (Union, UnionType):
        return tuple(kind for member in get_args(hint) for kind in kinds_of(member))
    return (hint,)


def _locate(path: Any, key: str) -> Any:
    problem = f"Cannot import {key}._target_={path}"
    names = str(path).split(".")
    if len(names) < 2 or not all(name.isidentifier() for name in names):
        raise InputError(f"{problem}. Write it as module.Class.")
    found: Any = None
    for count, name in enumerate(names, 1):
        module = ".".join(names[:count])
        try:
            found = getattr(found, name) if found and hasattr(found, name) else import_module(module)
        except HbenchError:
            raise
        except Exception as error:
            if not (isinstance(error, ModuleNotFoundError) and error.name == module):
                raise InputError(f"{problem}: {describe(error)}") from error
            if found is None:
                remedy = "Check the name, and put the module in the working folder or the --config-dir."
                raise InputError(f"{problem}: there is no module {name}. {remedy}") from None
            remedy = suggest(name, (each for each in dir(found) if each[0].isupper()))
            raise InputError(f"{problem}: {'.'.join(names[: count - 1])} has no {name}. {remedy}") from None
    if not callable(found):
        raise InputError(f"{key}._target_={path} is no class. Write it as module.Class.")
    return found


@cache
def _hints(target: Callable[..., Any]) -> dict[str, Any]:
    try:
        hints = get_type_hints(target, include_extras=True)
        if inspect.isclass(target) and not is_dataclass(target):
            hints |= get_type_hints(target.__init__, include_extras=True)
    except (NameError, TypeError):  # a plug-in's annotation that exists only for its type checker
        return {}
    return hints


def _checked(value: Any, hint: Any, key: str) -> Any:
    kinds = kinds_of(hint)
    if not _is_plain(value):
        return value
    # A command line cannot tell the name 7 from the number, nor one name from a list of one.
    if str in kinds and type(value) in (int, float) and not {int, float} & set(kinds):
        value = str(value)
    lists = [kind for kind in kinds if get_origin(kind) is list]
    if lists and value is not None and len(kinds) - (type(None) in kinds) == 1:
        value = as_list(value)
        if list[str] in lists:
            value = [str(item) if type(item) in (int, float) else item for item in value]
    choices = [choice for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]
    closed = all(get_origin(kind) is Literal or kind is type(None) for kind in kinds)
    if closed and value is not None and value not in choices:
        raise InputError(f"{key}={value} is not known. {suggest(str(value), map(str, choices))}")
    try:
        return msgspec.convert(value, hint, strict=False)
    except msgspec.ValidationError as error:
        shown = value if isinstance(value, str | float) else msgspec.json.encode(value).decode()
        raise InputError(f"{key}={shown} is not allowed. {_in_words(error)}.") from None
    except TypeError:  # a type that msgspec does not model, which the class must check for itself
        return value


def _in_words(error: msgspec.ValidationError) -> str:
    text = re.sub(r"`([a-z| ]+)`", lambda found: found[1].replace(" | ", " or "), str(error))
    text = text.replace("got float", "got a decimal")
    return re.sub(r"\b(int|float|str|bool|array|object)\b", lambda found: _TYPE_WORDS[found[1]], text)


def _is_plain(value: Any) -> bool:
    if isinstance(value, dict | list):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return value is None or isinstance(value, str | int | float)
