"""A command to the settings of its jobs: one for each model on each dataset."""

from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

from hbench._settings import as_list
from hbench._text import suggest
from hbench.cli import values
from hbench.cli.command import Command, key_of, text_of
from hbench.cli.composing import Composer
from hbench.cli.overriding import UnknownKey, apply, assign
from hbench.errors import InputError

_SIDES = ("model", "dataset")
_PARTS = ("inferencer", "retriever", "evaluator")  # which an entry may choose for itself


class Unsuited(InputError):
    """No job has the setting that `override` names."""

    def __init__(self, override: str, message: str) -> None:
        super().__init__(message)
        self.override = override


@dataclass
class _Entry:
    """One item of `models` or `datasets`."""

    side: str
    label: str | None = None
    choices: dict[str, str] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)  # by whole key
    overrides: list[str] = field(default_factory=list)  # from `datasets.NAME.KEY=VALUE`
    typed: bool = False  # it comes from the command line, and so outranks what is said there of all entries

    def names(self) -> list[str]:
        path = self.settings.get(f"{self.side}.path")
        names = [self.label, self.choices.get(self.side), path and Path(str(path)).stem]
        return [str(name) for name in names if name]


def compose(command: Command, composer: Composer | None = None) -> list[dict[str, Any]]:
    """Model by model, so that each is loaded once."""
    composer = composer or Composer(command)
    overrides = [each for override in command.overrides for each in _spelled_out(override, composer)]
    choices = [each for each in overrides if composer.is_group(key_of(each)) or _head(each) == "hydra"]
    listing = [each for each in overrides if _head(each) in ("models", "datasets")]
    settings = [each for each in overrides if each not in choices and each not in listing]
    base = composer.compose(choices).settings
    sides = [_entries(side, base.get(f"{side}s"), listing, choices, composer) for side in _SIDES]

    jobs, unknown = [], dict[str, list[UnknownKey]]()
    for entries in product(*sides):
        job = composer.compose(_choices(entries, choices)).settings
        for entry in (entry for entry in entries if not entry.typed):
            _assign(job, entry, choices)
        for override in settings:
            try:
                apply(job, override, command)
            except UnknownKey as error:
                unknown.setdefault(override, []).append(error)
        for entry in entries:
            if entry.typed:
                _assign(job, entry, [])
            for override in entry.overrides:
                if key_of(override) not in _PARTS:
                    apply(job, override, command)
            job.pop(f"{entry.side}s", None)
            job |= {f"{entry.side}_label": entry.label} if entry.label else {}
        jobs.append(job)
    # A setting need not suit every entry: model.url is for those that are served.
    for override, errors in unknown.items():
        if len(errors) == len(jobs):
            raise Unsuited(override, _why_unknown(key_of(override), errors[0], composer))
    return jobs


def _why_unknown(key: str, error: UnknownKey, composer: Composer) -> str:
    group = key.partition(".")[0]
    if others := composer.options_with(key):
        return f"{key} is no setting of the chosen {group}. It needs one of: {', '.join(others)}."
    return str(error)


def _choices(entries: tuple[_Entry, ...], of_all: list[str]) -> list[str]:
    """Weakest first."""
    weaker, stronger = list[str](), list[str]()
    for entry in entries:
        for group, name in entry.choices.items():
            (stronger if entry.typed or group == entry.side else weaker).append(f"{group}={name}")
        stronger += [override for override in entry.overrides if key_of(override) in _PARTS]
    return [*weaker, *of_all, *stronger]


def _head(override: str) -> str:
    return key_of(override).replace("/", ".").split(".")[0]


def _spelled_out(override: str, composer: Composer) -> list[str]:
    key, text = key_of(override), text_of(override)
    if key == "hydra.run.dir":
        return [f"run_dir={text}"]
    if key == "dataset" and not composer.is_option(key, text) and _is_data(key, values.read_text(text)):
        return ["dataset=custom", f"dataset.path={text}"]
    if key in _SIDES and (len(values.split(text)) > 1 or text.startswith("[")):
        return [f"{key}s={text}"]
    if composer.is_group(key) and len(values.split(text)) > 1:
        raise InputError(f"{key} takes one option, not {text}. Add -m to run once with each.")
    return [override]


def _is_data(side: str, text: str | None) -> bool:
    """A folder of files is a dataset, but no set of recorded replies."""
    is_there = Path.exists if side == "dataset" else Path.is_file
    return bool(text and values.is_path(text, is_there) and not text.endswith((".yaml", ".yml")))


def _entries(
    side: str, from_file: Any, listing: list[str], choices: list[str], composer: Composer
) -> list[_Entry]:
    key = f"{side}s"
    typed, chosen = Command(tuple(listing)).text(key), Command(tuple(choices)).text(side)
    items = from_file if typed is None else _listed(typed)
    if items in ([], [""]):
        raise InputError(f"{key} is empty. List at least one, or leave it out.")
    entries = [_Entry(side)]
    if items not in (None, [None]):
        entries = [_entry(side, item, composer, typed=typed is not None) for item in as_list(items)]
    for entry in entries:
        if side not in entry.choices and (option := _implied_option(entry, choices, composer)):
            entry.choices[side] = option
    if chosen and all(side in entry.choices for entry in entries):
        named = [entry for entry in entries if entry.choices[side] == chosen]
        if typed is None:  # the command line narrows an experiment's list
            entries = named or [_Entry(side)]
        elif not named:
            raise InputError(f"{side}={chosen} would not run, since {key} is given. Put it in that list.")
    for override in listing:
        if key_of(override).startswith(f"{key}."):
            _give(entries, override.lstrip("+").removeprefix(f"{key}."))
    return entries


def _listed(text: str) -> Any:
    if text.startswith("["):
        return values.read(text)
    return [values.read(piece.strip()) for piece in values.split(text)]


def _implied_option(entry: _Entry, choices: list[str], composer: Composer) -> str | None:
    others = [each for each in choices if key_of(each) != entry.side]
    if "dataset.path" in entry.settings and not entry.typed:  # a file's format is not the command's to change
        return composer.compose(others).choices[entry.side]
    if "model.url" in entry.settings and others == choices:
        return "vllm_api" if composer.compose(choices).choices[entry.side] == "hf_local" else None
    return None


def _entry(side: str, item: Any, composer: Composer, *, typed: bool) -> _Entry:
    if not isinstance(item, dict):
        name = str(item)
        if side == "model" and "://" in name:
            item = {"url": name}
        elif not composer.is_option(side, name) and _is_data(side, name):
            item = {side: "custom" if side == "dataset" else "replay", "path": name}
        else:
            item = {side: name}
    entry = _Entry(side, typed=typed)
    for name, value in item.items():
        name = "inferencer" if name == "infer_method" else str(name)
        if name == "label":
            entry.label = str(value)
        elif name in (side, *_PARTS) and not isinstance(value, dict):
            entry.choices[name] = "null" if value is None else str(value)
        else:
            entry.settings[_whole_key(side, name)] = value
    return entry


def _whole_key(side: str, name: str) -> str:
    return name if name.split(".")[0] in (side, *_PARTS, "repeats") else f"{side}.{name}"


def _give(entries: list[_Entry], override: str) -> None:
    """`NAME.KEY=VALUE`, where NAME is an entry's label, option, file name or place from 0."""
    side, key, text = entries[0].side, key_of(override), text_of(override)
    taken = {name for entry in entries for name in entry.names()}
    known = [[*entry.names(), *({str(place)} - taken)] for place, entry in enumerate(entries)]
    matches = [name for names in known for name in names if key.startswith(f"{name}.")]
    if not matches:
        remedy = suggest(key.split(".")[0], {name for names in known for name in names})
        raise InputError(f"{side}s.{key} is not {side}s.ENTRY.KEY for any entry of {side}s. {remedy}")
    name = max(matches, key=len)
    key = key.removeprefix(f"{name}.")
    for entry in (entry for entry, names in zip(entries, known, strict=True) if name in names):
        if key == "label":
            entry.label = values.read_text(text)
        else:
            entry.overrides.append(f"{_whole_key(side, key)}={text}")


def _assign(job: dict[str, Any], entry: _Entry, outranking: list[str]) -> None:
    swapped = {key_of(each) for each in outranking if text_of(each) != entry.choices.get(key_of(each))}
    for key, value in entry.settings.items():
        try:
            assign(job, key, value)
        except UnknownKey as error:
            # The settings of an entry's own retriever do not suit another that the command line chose.
            if key.split(".")[0] not in swapped & set(_PARTS):
                raise InputError(f"In {entry.side}s: {error}") from None
