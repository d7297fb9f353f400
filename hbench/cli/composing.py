"""The options of the config groups, put together by Hydra."""

import re
import sys
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra._internal.sources_registry import SourcesRegistry
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.utils import JobRuntime, setup_globals
from hydra.errors import HydraException, MissingConfigException
from hydra.plugins.config_source import ConfigResult
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from hbench._text import first_line, suggest, unbroken
from hbench.cli.command import Command, key_of, text_of
from hbench.cli.options import CONF_DIR, defines, hidden_options, options
from hbench.errors import InputError

# Hydra would otherwise save the config and the command line, and set up logging, for each job of a sweep.
_SILENT = ("hydra.output_subdir=null", "hydra/job_logging=none", "hydra/hydra_logging=none")
NO_JUDGE = "A judge comes with evaluator=judge or dataset=mt_bench."
_EXTRAS = {"hydra/launcher": "The joblib and submitit launchers need: pip install 'hbench[launchers]'."}


def find_plugins(command: Command) -> None:
    """A user's class may sit in the working folder or beside its YAML file."""
    sys.path += [each for each in (str(Path.cwd()), command.config_dir) if each and each not in sys.path]


class _Folder(FileConfigSource):
    """Spares those who write options two of Hydra's rules on packages.

    An experiment's keys are the run's own, with or without `# @package _global_`; and
    `override /retriever: fixed` in a dataset means the run's retriever, not `dataset.retriever`.
    """

    @staticmethod
    def scheme() -> str:
        return "hbench"

    def load_config(self, config_path: str) -> ConfigResult:
        result = super().load_config(config_path)
        if config_path.startswith("experiment/"):
            result.header["package"] = result.header["package"] or "_global_"
        defaults = result.config.get("defaults") if isinstance(result.config, DictConfig) else None
        for default in defaults or ():
            for key in list(default) if isinstance(default, DictConfig) else ():
                if group := re.fullmatch(r"override /(\w+)", str(key)):
                    default[f"{key!s}@_global_.{group[1]}"] = default.pop(key)
        return result


@dataclass(frozen=True)
class Composed:
    settings: dict[str, Any]
    choices: dict[str, str | None]  # the option of each group
    hydra: dict[str, Any]


class Composer:
    """Reads each combination of options once, however many jobs use it."""

    def __init__(self, command: Command) -> None:
        version.setbase("1.3")
        setup_globals()
        SourcesRegistry.instance().register(_Folder)
        JobRuntime().set("name", "hbench")
        self._command, self._composed = command, dict[tuple[str, ...], Composed]()
        search_path = create_config_search_path(f"hbench://{CONF_DIR}")
        if command.config_dir:
            search_path.prepend("command-line", f"hbench://{command.config_dir}", SearchPathQuery("schema"))
        self.loader = ConfigLoaderImpl(search_path)
        self._options = options(command.config_dir)
        self._hidden = hidden_options(command.config_dir)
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
        """`overrides` choose options, or set Hydra's own keys."""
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
        """With Hydra's own node."""
        try:
            return self.loader.load_configuration(
                self._command.config_name, [*overrides, *_SILENT], RunMode.RUN
            )
        except MissingConfigException as error:
            cause = first_line(error).rstrip(".")
            group, _, name = (error.missing_cfg_file or "").rpartition("/")
            missing_extra = group in _EXTRAS and name.startswith(("joblib", "submitit"))
            remedy = suggest(name, error.options) if error.options else "Check the name and --config-dir."
            raise InputError(f"{cause}. {_EXTRAS[group] if missing_extra else remedy}") from None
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
        prefix = "" if (CONF_DIR / key).is_dir() else override[: override.index(key)]
        return f"{prefix}{key}='{name.removesuffix('.yaml')}'"

    def _remedy(self, group: str, name: str) -> str:
        command, path = self._command, Path(name).expanduser()
        for folder in filter(None, (command.config_dir, ".", "conf", "configs")):
            if (near := Path(folder, group, f"{name}.yml")).is_file():
                return f"Rename {near} to end in .yaml."
            if Path(folder, group, f"{name}.yaml").is_file():
                return f"Add --config-dir {folder}."
        if path.suffix in (".yaml", ".yml"):
            return f"Save it as DIR/{group}/{path.stem}.yaml, then use --config-dir DIR {group}={path.stem}."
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
