"""What hbench promises to keep. `python -m tests.support.surface` adds what is new to the record."""

import inspect
import json
import re
from enum import Enum
from importlib import import_module
from pkgutil import resolve_name

from hbench._settings import flattened
from hbench.config.command import Command
from hbench.config.compose import compose, options
from tests.support import ROOT

RECORD = ROOT / "tests/fixtures/contract.json"
_PUBLIC = "agents comparison datasets errors evaluators experiment inferencers load models prompts"
_PUBLIC += " reports runners sandbox store"
_RECORDS = "Figure Likelihood Media Message Prediction Reply Request Sample Score Timings ToolCall Turn"
_RECORDS += " Note ReasoningBlock"
# What the manual tells a plug-in's author to call or to override.
_METHODS = {
    "agents.Session": "action clear inject",
    "agents.Task": "release",
    "datasets.Benchmark": "file read rows sample",
    "datasets.Dataset": "check examples notes release workload",
    "evaluators.Evaluator": "check failure notes overall same_answer score_all scores verdict",
    "experiment.Experiment": "run",
    "files.Row": "as_json error number require text whole",
    "inferencers.BaseInferencer": "check identity run",
    "models.ApiModel": "call check_media connect describe fetch generate loglikelihood",
    "models.Delta": "as_reply",
    "models.LocalModel": "batches generate_each loglikelihood",
    "models.Model": "as_messages as_text ask check fits identity notes plan stop_strings",
    "prompts.Retriever": "asking examples request samples",
    "records.Prediction": "cut_off replace text",
    "records.Reply": "as_message",
    "records.ToolCall": "result",
    "records.Request": "followed_by replace",
    "sandbox.Shell": "run",
    "store.RunFolder": "entries open predictions scores",
}
_HOOKS = {
    "models.ApiModel": "auth_headers carries_tools classify_error health_path marks_stream_end"
    " optional_fields"
}


def recorded():
    return {name: set(parts.split()) for name, parts in json.loads(RECORD.read_text()).items()}


def current():
    """Each public thing, with its arguments, their order and defaults, or its keys."""
    names = {"hbench.run", *(f"hbench.records.{name}" for name in _RECORDS.split())}
    for package in _PUBLIC.split():
        names |= {f"hbench.{package}.{name}" for name in import_module(f"hbench.{package}").__all__}
    for owner, members in (*_METHODS.items(), *_HOOKS.items()):
        names |= {f"hbench.{owner}.{member}" for member in members.split()}
    # Users copy these files, so a path stays once it is recorded, even if conf/ no longer names it.
    for path in (ROOT / "conf").rglob("*.yaml"):
        names |= set(re.findall(r"(?:_target_|convert): (hbench[\w.]+)", path.read_text()))
    names |= {name for name in recorded() if name.startswith("hbench.")}
    return {name: _parts(resolve_name(name)) for name in names} | _config_keys()


def _config_keys():
    groups = options()
    [config] = compose(Command())
    chosen = groups.keys() - {"sandbox"}  # whose keys are in config.yaml, whichever option is chosen
    found = {"config": set(flattened({key: value for key, value in config.items() if key not in chosen}))}
    for group, names in groups.items():
        for name in names:
            config = compose(Command.parse([f"{group}={name}"]))[0]
            found[f"{group}={name}"] = set() if group == "experiment" else set(config.get(group) or ())
    return {name: keys - {"_target_"} for name, keys in found.items()}


def _parts(thing):
    if inspect.isclass(thing) and issubclass(thing, Enum):  # its constructor is Python's, and varies
        return set(thing.__members__)
    if not callable(thing):
        return set()
    parameters = _parameters(thing)
    parts = {each.name for each in parameters}
    parts |= {f"{each.name}={_shown(each.default)}" for each in parameters if _has_plain_default(each)}
    parts |= {f"{each.name}@{at}" for at, each in enumerate(parameters) if each.kind < each.VAR_POSITIONAL}
    # A new argument without a default would break every caller.
    named = (each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD))
    parts.add(f"requires({','.join(each.name for each in named if each.default is each.empty)})")
    if inspect.iscoroutinefunction(thing):
        parts.add("async")
    for method in getattr(thing, "__abstractmethods__", ()):
        parts.add(f"{method}({','.join(each.name for each in _parameters(getattr(thing, method))[1:])})")
    if inspect.isclass(thing):  # likewise a new abstract method, every subclass
        parts.add(f"abstract({','.join(sorted(n for n in getattr(thing, '__abstractmethods__', ())))})")
    return parts


def _has_plain_default(parameter):
    return isinstance(parameter.default, str | int | float | tuple | None)


def _shown(default):
    return json.dumps(default).replace(" ", "\\u0020")


def _parameters(function):
    try:
        return list(inspect.signature(function).parameters.values())
    except ValueError:  # a built-in, such as an exception's constructor
        return []


if __name__ == "__main__":
    before, now = recorded(), current()
    merged = {name: " ".join(sorted(before.get(name, set()) | now.get(name, set()))) for name in before | now}
    RECORD.write_text(json.dumps(merged, indent=1, sort_keys=True) + "\n")
