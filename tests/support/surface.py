"""What hbench promises to keep. `python -m tests.support.surface` adds what is new to the record."""

import inspect
import json
from importlib import import_module

from hbench._settings import flattened
from hbench.cli.command import Command
from hbench.cli.matrix import compose
from hbench.cli.options import options
from tests.support import ROOT

RECORD = ROOT / "tests/fixtures/contract.json"
_PUBLIC = "agents comparison datasets errors evaluators experiment inferencers load models prompts"
_PUBLIC += " reports runners sandbox store"
_RECORDS = "Figure Likelihood Media Message Prediction Reply Request Sample Score Timings ToolCall Turn"


def recorded():
    return {name: set(parts.split()) for name, parts in json.loads(RECORD.read_text()).items()}


def current():
    """Each public thing, with its arguments, methods or keys."""
    found = {}
    for package in _PUBLIC.split():
        module = import_module(f"hbench.{package}")
        found |= {f"hbench.{package}.{name}": _parts(getattr(module, name)) for name in module.__all__}
    records = import_module("hbench.records")
    found |= {f"hbench.records.{name}": _parts(getattr(records, name)) for name in _RECORDS.split()}
    groups = options()
    [config] = compose(Command())
    found["config"] = set(flattened({key: value for key, value in config.items() if key not in groups}))
    for group, names in groups.items():
        for name in names:
            config = compose(Command.parse([f"{group}={name}"]))[0]
            found[f"{group}={name}"] = set() if group == "experiment" else set(config.get(group) or ())
    return {name: parts - {"_target_"} for name, parts in found.items()}


def _parts(thing):
    if not callable(thing):
        return set()
    parts = set(_arguments(thing))
    if inspect.isclass(thing):
        for method in getattr(thing, "__abstractmethods__", ()):
            parts.add(f"{method}({','.join(_arguments(getattr(thing, method))[1:])})")
        parts |= set(getattr(thing, "__members__", ()))
    return parts


def _arguments(function):
    try:
        return list(inspect.signature(function).parameters)
    except ValueError:  # a built-in, such as an exception's constructor
        return []


if __name__ == "__main__":
    before, now = recorded() if RECORD.exists() else {}, current()
    merged = {name: " ".join(sorted(before.get(name, set()) | now.get(name, set()))) for name in before | now}
    RECORD.write_text(json.dumps(merged, indent=1, sort_keys=True) + "\n")
