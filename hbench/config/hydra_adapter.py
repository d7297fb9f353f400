"""Every use of Hydra's private API, which is why pyproject.toml pins Hydra's minor version."""

import re
from pathlib import Path

from hydra import version
from hydra._internal.callbacks import Callbacks
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra._internal.sources_registry import SourcesRegistry
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.utils import JobRuntime, setup_globals
from hydra.plugins.config_source import ConfigResult
from hydra.types import HydraContext
from omegaconf import DictConfig


def config_loader(built_in: Path, users: str | None) -> ConfigLoaderImpl:
    """Hydra's loader for the built-in config folder and the user's own."""
    version.setbase("1.3")
    setup_globals()
    SourcesRegistry.instance().register(_Folder)
    JobRuntime().set("name", "hbench")
    search_path = create_config_search_path(f"hbench://{built_in}")
    if users:
        search_path.prepend("command-line", f"hbench://{users}", SearchPathQuery("schema"))
    return ConfigLoaderImpl(search_path)


def launcher_context(loader: ConfigLoaderImpl) -> HydraContext:
    return HydraContext(config_loader=loader, callbacks=Callbacks())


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
