"""Composes a command and the YAML groups into the settings of its jobs, one for each model and dataset."""

import sys
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError, safe_load

from hbench._extras import install_command
from hbench._settings import as_list
from hbench._text import first_line, suggest, unbroken
from hbench.config.command import Command, key_of, text_of
from hbench.config.hydra_adapter import config_loader
from hbench.config.overrides import (
    NO_JUDGE,
    UnknownKey,
    apply_override,
    assign_value,
    is_path,
    read_text_value,
    read_value,
    split_outside_brackets,
)
from hbench.errors import InputError

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel has conf/ inside the package; a checkout has it beside.
_CONF_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

# Hydra would otherwise save the config and the command line, and set up logging, for each job of a sweep.
_SILENT = ("hydra.output_subdir=null", "hydra/job_logging=none", "hydra/hydra_logging=none")

_SIDES = ("model", "dataset")
_PARTS = ("inferencer", "retriever", "evaluator", "load")  # which an entry may choose for itself
_ROLES = ("judge", "model@judge", "customer", "model@customer")
_OF_THE_QUESTIONS = ("dataset", "inferencer", "retriever", "evaluator", *_ROLES, "repeats")
_JUDGE = "model@judge"
_USUAL_LIMITS = {"ttft_ms": 2000, "tpot_ms": 100}  # of a recommendation that is given none


def options(config_dir: str | None = None) -> dict[str, dict[str, Path]]:
    """Each group's options, with the file that Hydra would read for each."""
    found: dict[str, dict[str, Path]] = {}
    for folder in (_CONF_DIR, *([Path(config_dir)] if config_dir else [])):
        for path in sorted(folder.glob("[!._]*/[!._]*.yaml")):
            found.setdefault(path.parent.name, {}).setdefault(path.stem, path)
    return found


def defines(path: Path, name: str, depth: int = 8) -> bool:
    """Whether the file, or one that it builds on, has this setting."""
    with suppress(OSError, ValueError, YAMLError, AttributeError):
        settings = safe_load(path.read_bytes())
        bases = [
            path.with_name(f"{base}.yaml") for base in settings.get("defaults", []) if isinstance(base, str)
        ]
        return name in settings or (depth > 0 and any(defines(base, name, depth - 1) for base in bases))
    return False


def _hidden_options(config_dir: str | None) -> dict[str, Path]:
    """The user's files that a built-in one of the same name outranks."""
    if not config_dir:
        return {}
    hidden = {}
    for built_in in _CONF_DIR.rglob("*.yaml"):
        name = built_in.relative_to(_CONF_DIR)
        own = Path(config_dir) / name
        if own.is_file() and own.read_bytes() != built_in.read_bytes():
            hidden[name.with_suffix("").as_posix()] = own
    return hidden


def find_plugins(command: Command) -> None:
    """Put the working folder and --config-dir on the import path, for the user's own classes."""
    sys.path += [each for each in (str(Path.cwd()), command.config_dir) if each and each not in sys.path]


@dataclass(frozen=True)
class Composed:
    settings: dict[str, Any]
    choices: dict[str, str | None]  # the option of each group
    hydra: dict[str, Any]


class Composer:
    """Reads each combination of options once, however many jobs use it."""

    def __init__(self, command: Command) -> None:
        self._command, self._composed = command, dict[tuple[str, ...], Composed]()
        self.loader = config_loader(_CONF_DIR, command.config_dir)
        self._options = options(command.config_dir)
        self._hidden = _hidden_options(command.config_dir)
        find_plugins(command)

    def is_group(self, key: str) -> bool:
        group = key.partition("@")[0]
        return group in self._options or ("/" in group and self.loader.repository.group_exists(group))

    def is_option(self, group: str, name: str) -> bool:
        return self.loader.repository.config_exists(f"{group}/{name}") and not name.startswith(("/", "."))

    def options_of(self, group: str) -> list[str]:
        return [name for name in self.loader.get_group_options(group) if not name.startswith("_")]

    def options_with(self, key: str) -> list[str]:
        """The choices, such as `model=tgi`, that bring the setting `key`."""
        group, _, name = key.partition(".")
        files = self._options.get(group, {})
        return [f"{group}={option}" for option, path in files.items() if defines(path, name)]

    def compose(self, overrides: Sequence[str]) -> Composed:
        """Compose the config for overrides that choose options or set Hydra's own keys."""
        typed = Command(tuple(overrides)).text("evaluator")
        if typed and typed.startswith("["):
            return self._with_evaluators(overrides, read_value(typed))
        if typed is None and any(key_of(each) == "experiment" for each in overrides):
            # A judge may be chosen for a list that brings one.
            plain = self._compose([each for each in overrides if key_of(each) != _JUDGE])
            if listed := plain.settings.get("evaluators"):
                return self._with_evaluators(overrides, listed)
        composed = self._compose(overrides)
        composed.settings.pop("evaluators", None)
        return composed

    def _with_evaluators(self, overrides: Sequence[str], listed: Any) -> Composed:
        """The config with `evaluators`, by name. `listed` lists options, or maps each to its settings."""
        names = [str(name) for name in listed] if isinstance(listed, list | dict) else []
        if not names or len(set(names)) < len(names) or "None" in names:
            raise InputError("List each evaluator once, as in evaluator=[json,judge].")
        others = [each for each in overrides if key_of(each) not in ("evaluator", _JUDGE)]
        judge = [each for each in overrides if key_of(each) == _JUDGE]
        whole, nodes = self._compose(others), {}
        for name in names:
            node = (listed[name] if isinstance(listed, dict) else None) or {}
            if not isinstance(node, dict):
                raise InputError(f"evaluators.{name} is {node!r}. Write a mapping of its settings.")
            if "_target_" not in node:
                own = self._compose([*others, f"evaluator={name}"])
                if "_target_" in (own.settings.get("judge") or {}):
                    own = self._compose([*others, f"evaluator={name}", *judge])
                    whole.settings["judge"] = own.settings["judge"]
                node = own.settings["evaluator"] | node
            nodes[name] = node
        if judge and "judge" not in whole.settings:
            raise InputError(f"{_JUDGE} is no part of this run. {NO_JUDGE}")
        whole.settings.update(evaluator=None, evaluators=nodes)
        return whole

    def _compose(self, overrides: Sequence[str]) -> Composed:
        chosen = tuple({key_of(each): self._checked(each) for each in overrides}.values())
        if chosen not in self._composed:
            plain: Any = OmegaConf.to_container(self.load(chosen))
            hydra = plain.pop("hydra")
            self._composed[chosen] = Composed(plain, hydra["runtime"]["choices"], hydra)
            self._check_not_hidden(self._composed[chosen])
        return deepcopy(self._composed[chosen])

    def launcher_choices(self) -> list[str]:
        """The overrides that can bear on Hydra's own node."""
        experiment = self._command.text("experiment")
        chosen = (
            [f"experiment={experiment}"] if experiment and self.is_option("experiment", experiment) else []
        )
        command = self._command.without("hydra.run.dir", "hydra.sweep.dir")
        return chosen + [each for each in command.overrides if key_of(each).startswith(("hydra.", "hydra/"))]

    def hydra(self) -> dict[str, Any]:
        return self.compose(self.launcher_choices()).hydra

    def sweeps(self) -> bool:
        """Whether an experiment file, say, asks for a sweep."""
        return bool(self.launcher_choices()) and self.hydra()["mode"] == RunMode.MULTIRUN

    def load(self, overrides: Sequence[str]) -> DictConfig:
        """The whole config, Hydra's own node included."""
        try:
            return self.loader.load_configuration(
                self._command.config_name, [*overrides, *_SILENT], RunMode.RUN
            )
        except MissingConfigException as error:
            cause = first_line(error).rstrip(".")
            group, _, name = (error.missing_cfg_file or "").rpartition("/")
            missing_extra = group == "hydra/launcher" and name.startswith(("joblib", "submitit"))
            remedy = suggest(name, error.options) if error.options else "Check the name and --config-dir."
            if missing_extra:
                remedy = f"The joblib and submitit launchers need: {install_command('launchers')}."
            raise InputError(f"{cause}. {remedy}") from None
        except YAMLError as error:
            raise InputError(f"A config is not valid YAML. Correct it: {unbroken(error)}") from None
        except (HydraException, OmegaConfBaseException, ValueError, OSError) as error:
            if "Could not override 'model@judge'" in str(error):
                raise InputError(f"model@judge is no part of this run. {NO_JUDGE}") from None
            causes = [unbroken(each) for each in (error, error.__cause__) if each and str(each)]
            raise InputError(f"Cannot put the config together: {'; '.join(causes)}") from None

    def warn_of_hidden(self) -> None:
        for name, path in self._hidden.items():
            print(f"Warning: the built-in {name} hides {path}. Rename yours to use it.", file=sys.stderr)

    def _checked(self, override: str) -> str:
        key, name = key_of(override), text_of(override).strip("'\"")
        group = key.partition("@")[0]
        if group.startswith("hydra") or override.startswith("~"):
            return override
        if name == "null":
            return f"~{key}"
        if not self.is_option(group, name):
            raise InputError(f"{key}={name} is no option. {self._remedy(group, name)}")
        # Every built-in group is in the defaults, though Hydra's tutorials teach `+experiment=`.
        prefix = "" if (_CONF_DIR / key).is_dir() else override[: override.index(key)]
        return f"{prefix}{key}='{name.removesuffix('.yaml')}'"

    def _remedy(self, group: str, name: str) -> str:
        command, path = self._command, Path(name).expanduser()
        for folder in filter(None, (command.config_dir, ".", "conf", "configs")):
            if (near := Path(folder, group, f"{name}.yml")).is_file():
                return f"Rename {near} to end in .yaml."
            if Path(folder, group, f"{name}.yaml").is_file():
                return f"Add --config-dir {folder}."
        if path.suffix in (".yaml", ".yml"):
            remedy = (
                f"Save it as DIR/{group}/{path.stem}.yaml, then use --config-dir DIR {group}={path.stem}."
            )
            return remedy + f" For promptfoo's tests, use dataset.path={name}." * (group == "dataset")
        if group == "model" and "://" in name:
            return f"For a server: {command.swapping(group, 'model=vllm_api', f'model.url={name}')}"
        remedy = suggest(name, self.options_of(group))
        if group == "model" and not remedy.startswith("Did"):
            remedy += f" A hub id, folder or served name goes in model.name={name}."
        if group == "dataset" and path.suffix:
            return "Nor is there such a file: check the path."
        return remedy

    def _check_not_hidden(self, composed: Composed) -> None:
        for group, name in composed.choices.items():
            if path := self._hidden.get(f"{group}/{name}"):
                raise InputError(
                    f"The built-in {group}={name} hides {path}. Rename yours, and begin it with "
                    f"`defaults: [{name}, _self_]` to build on the built-in one."
                )


class NoJobHasSetting(InputError):
    """No job has the setting that `override` names."""

    def __init__(self, override: str, message: str) -> None:
        super().__init__(message)
        self.override = override


@dataclass
class _ListItem:
    """One item of `models` or `datasets`."""

    side: str
    label: str | None = None
    choices: dict[str, str] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)  # by whole key
    overrides: list[str] = field(default_factory=list)  # from `datasets.NAME.KEY=VALUE`
    typed: bool = False  # it comes from the command line, and so outranks what is said there of all entries
    is_traffic: bool = False

    @property
    def has_own_load(self) -> bool:
        return self.is_traffic or "load" in map(_head, [*self.choices, *self.settings, *self.overrides])

    def names(self) -> list[str]:
        path = self.settings.get(f"{self.side}.path")
        names = [self.label, self.choices.get(self.side), path and Path(str(path)).stem]
        return [str(name) for name in names if name]


def compose(command: Command, composer: Composer | None = None) -> list[dict[str, Any]]:
    """The settings of each job, model by model so that each model is loaded once."""
    composer = composer or Composer(command)
    overrides = [each for override in command.overrides for each in _spelled_out(override, composer)]
    choices = [each for each in overrides if composer.is_group(key_of(each)) or _head(each) == "hydra"]
    listing = [each for each in overrides if _head(each) in ("models", "datasets")]
    of_traffic = [each for each in overrides if _head(each) == "traffic"]
    settings = [each for each in overrides if each not in (*choices, *listing, *of_traffic)]
    base = _with_roles(choices, composer).settings
    models, datasets = (
        _list_items(side, base.get(f"{side}s"), listing, choices, composer) for side in _SIDES
    )
    traffic = _traffic(base.get("traffic"), of_traffic, composer)

    jobs, unknown, tried = [], dict[str, list[UnknownKey]](), Counter[str]()
    for entries in product(models, [*datasets, *traffic]):
        # With traffic, the run's load is the traffic's alone, and the dataset's settings are the others'.
        others = _OF_THE_QUESTIONS if entries[1].is_traffic else ("load",) if traffic else ()
        own_choices, own_settings = (
            [o for o in each if _head(o) not in others] for each in (choices, settings)
        )
        job = _with_roles(_choices(entries, own_choices), composer).settings
        if traffic and not any(entry.has_own_load for entry in entries):
            job["load"] = {"_target_": "hbench.load.Load"}
        for entry in (entry for entry in entries if not entry.typed):
            _assign(job, entry, own_choices)
        for override in own_settings:
            tried[override] += 1
            try:
                apply_override(job, override, command)
            except UnknownKey as error:
                unknown.setdefault(override, []).append(error)
        for entry in entries:
            if entry.typed:
                _assign(job, entry, [])
            for override in entry.overrides:
                if key_of(override) not in _PARTS:
                    apply_override(job, override, command)
            job.pop(f"{entry.side}s", None)
            job |= {f"{entry.side}_label": entry.label} if entry.label else {}
        job.pop("traffic", None)
        if any(entry.has_own_load for entry in entries):
            if job.get("recommend") and not any((job["load"].get("limits") or {}).values()):
                job["load"]["limits"] = dict(_USUAL_LIMITS)
            job["dataset_load"] = job["load"]
        jobs.append(job)
    if any(all(_lacks_role(each, job) for job in jobs) for each in choices):
        composer.compose(choices)  # which says that no job has this role
    # A setting need not suit every entry: model.url is for those that are served.
    for override, errors in unknown.items():
        if len(errors) == tried[override]:
            raise NoJobHasSetting(override, _why_unknown(key_of(override), errors[0], composer))
    return jobs


def _with_roles(choices: list[str], composer: Composer) -> Composed:
    """The config, without a choice such as `model@judge=` where only other datasets of the run need it."""
    if not any(each.startswith("model@") for each in choices):
        return composer.compose(choices)
    plain = composer.compose([each for each in choices if not each.startswith("model@")])
    return composer.compose([each for each in choices if not _lacks_role(each, plain.settings)])


def _lacks_role(choice: str, settings: dict[str, Any]) -> bool:
    """Whether this chooses the model for a role that these settings do not have."""
    role = key_of(choice).removeprefix("model@")
    return choice.startswith("model@") and "_target_" not in (settings.get(role) or {})


def _why_unknown(key: str, error: UnknownKey, composer: Composer) -> str:
    group = key.partition(".")[0]
    if others := composer.options_with(key):
        return f"{key} is no setting of the chosen {group}. It needs one of: {', '.join(others)}."
    return str(error)


def _choices(entries: tuple[_ListItem, ...], of_all: list[str]) -> list[str]:
    """The group choices of one job, weakest first."""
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
    if key == "dataset" and not composer.is_option(key, text) and _is_data(key, read_text_value(text)):
        return ["dataset=custom", f"dataset.path={text}"]
    if key in _SIDES and (len(split_outside_brackets(text)) > 1 or text.startswith("[")):
        return [f"{key}s={text}"]
    if key in ("evaluator", "evaluators"):
        several = len(split_outside_brackets(text)) > 1
        return [f"evaluator=[{text}]" if several else f"evaluator={text}"]
    if composer.is_group(key) and len(split_outside_brackets(text)) > 1:
        raise InputError(f"{key} takes one option, not {text}. Add -m to run once with each.")
    return [override]


def _is_data(side: str, text: str | None) -> bool:
    """Whether `text` is the path of data. A folder can be a dataset, but not a model's recorded replies."""
    is_there = Path.exists if side == "dataset" else Path.is_file
    return bool(text and is_path(text, is_there) and not text.endswith((".yaml", ".yml")))


def _list_items(
    side: str, from_file: Any, listing: list[str], choices: list[str], composer: Composer
) -> list[_ListItem]:
    key = f"{side}s"
    typed, chosen = Command(tuple(listing)).text(key), Command(tuple(choices)).text(side)
    items = from_file if typed is None else _listed(typed)
    if items in ([], [""]):
        raise InputError(f"{key} is empty. List at least one, or leave it out.")
    entries = [_ListItem(side)]
    if items not in (None, [None]):
        entries = [_list_item(side, item, composer, typed=typed is not None) for item in as_list(items)]
    for entry in entries:
        if side not in entry.choices and (option := _implied_option(entry, choices, composer)):
            entry.choices[side] = option
    if chosen and all(side in entry.choices for entry in entries):
        named = [entry for entry in entries if entry.choices[side] == chosen]
        if typed is None:  # the command line narrows an experiment's list
            entries = named or [_ListItem(side)]
        elif not named:
            raise InputError(f"{side}={chosen} would not run, since {key} is given. Put it in that list.")
    for override in listing:
        if key_of(override).startswith(f"{key}."):
            _give(entries, override.lstrip("+").removeprefix(f"{key}."))
    return entries


def _traffic(from_file: Any, overrides: list[str], composer: Composer) -> list[_ListItem]:
    """The entry for `traffic`, if there is one. A file's prompts are sent as they are."""
    command = Command(tuple(overrides))
    typed = command.text("traffic") or command.text("traffic.path")
    item = from_file if typed is None else read_value(typed)
    if command.text("traffic.path") and not command.text("traffic"):
        item = "custom"
    if item is None:
        if typed is None and overrides:
            raise InputError(f"{key_of(overrides[0])} has no traffic to change. Set traffic=synthetic.")
        return []
    entry = _list_item("dataset", item, composer, typed=False)
    entry.is_traffic, entry.label = True, entry.label or "traffic"
    if entry.choices.setdefault("dataset", "custom") == "custom":
        entry.settings.setdefault("dataset.prompt", "{question}")
    entry.overrides += [
        f"{_whole_key('dataset', key_of(each).removeprefix('traffic.'))}={text_of(each)}"
        for each in overrides
        if key_of(each) != "traffic"
    ]
    return [entry]


def _listed(text: str) -> Any:
    if text.startswith("["):
        return read_value(text)
    return [read_value(piece.strip()) for piece in split_outside_brackets(text)]


def _implied_option(entry: _ListItem, choices: list[str], composer: Composer) -> str | None:
    others = [each for each in choices if key_of(each) != entry.side]
    if "dataset.path" in entry.settings and not entry.typed:  # a file's format is not the command's to change
        return _with_roles(others, composer).choices[entry.side]
    if "model.url" in entry.settings and others == choices:
        return "vllm_api" if _with_roles(choices, composer).choices[entry.side] == "hf_local" else None
    return None


def _list_item(side: str, item: Any, composer: Composer, *, typed: bool) -> _ListItem:
    if not isinstance(item, dict):
        name = str(item)
        if side == "model" and "://" in name:
            item = {"url": name}
        elif not composer.is_option(side, name) and _is_data(side, name):
            item = {side: "custom" if side == "dataset" else "replay", "path": name}
        else:
            item = {side: name}
    entry = _ListItem(side, typed=typed)
    for name, value in item.items():
        name = "inferencer" if name == "infer_method" else str(name)
        if name == "label":
            entry.label = str(value)
        elif name in (side, *_PARTS) and not isinstance(value, dict):
            if name == "evaluator" and isinstance(value, list):
                value = f"[{','.join(map(str, value))}]"
            entry.choices[name] = "null" if value is None else str(value)
        else:
            entry.settings[_whole_key(side, name)] = value
    return entry


def _whole_key(side: str, name: str) -> str:
    return name if name.split(".")[0] in (side, *_PARTS, "repeats") else f"{side}.{name}"


def _give(entries: list[_ListItem], override: str) -> None:
    """Pass `NAME.KEY=VALUE` to the item whose label, option, file name or index is NAME."""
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
            entry.label = read_text_value(text)
        else:
            entry.overrides.append(f"{_whole_key(side, key)}={text}")


def _assign(job: dict[str, Any], entry: _ListItem, outranking: list[str]) -> None:
    swapped = {key_of(each) for each in outranking if text_of(each) != entry.choices.get(key_of(each))}
    for key, value in entry.settings.items():
        try:
            assign_value(job, key, value)
        except UnknownKey as error:
            # The settings of an entry's own retriever do not suit another that the command line chose.
            if key.split(".")[0] not in swapped & set(_PARTS):
                raise InputError(f"In {entry.side}s: {error}") from None
