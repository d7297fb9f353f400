"""A command line to a config, through Hydra."""

import argparse
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from hydra import compose as hydra_compose
from hydra import initialize_config_dir
from hydra.errors import HydraException
from omegaconf import DictConfig

from hbench.errors import InputError

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel has conf/ inside the package; a checkout has it beside.
CONF_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


@dataclass(frozen=True)
class Command:
    overrides: tuple[str, ...] = ()
    config_dir: str | None = None
    multirun: bool = False

    @classmethod
    def parse(cls, arguments: list[str]) -> Self:
        parser = argparse.ArgumentParser(prog="hbench")
        parser.add_argument("overrides", nargs="*")
        parser.add_argument("--config-dir", "-cd")
        parser.add_argument("--multirun", "-m", action="store_true")
        parsed = parser.parse_intermixed_args(arguments)
        config_dir = parsed.config_dir and str(Path(parsed.config_dir).resolve())
        return cls(tuple(parsed.overrides), config_dir, parsed.multirun)

    def words(self) -> list[str]:
        flags = ["--config-dir", self.config_dir] if self.config_dir else []
        return ["hbench", *(["-m"] if self.multirun else []), *flags, *self.overrides]

    def value(self, key: str) -> str | None:
        values = [override.partition("=")[2] for override in self.overrides if key_of(override) == key]
        return values[-1].strip("'\"") if values else None

    def over(self, earlier: Self) -> Self:
        """This command, with what it leaves unsaid taken from `earlier`."""
        given = {key_of(override) for override in self.overrides}
        swapped = {key for key in given if self.value(key) != earlier.value(key)}
        kept = [
            o for o in earlier.overrides if key_of(o) not in given and key_of(o).split(".")[0] not in swapped
        ]
        return replace(
            self, overrides=(*kept, *self.overrides), config_dir=self.config_dir or earlier.config_dir
        )


def compose(command: Command) -> DictConfig:
    search = [f"hydra.searchpath=['file://{command.config_dir}']"] if command.config_dir else []
    try:
        with initialize_config_dir(str(CONF_DIR), version_base="1.3"):
            return hydra_compose("config", [*search, *command.overrides])
    except HydraException as error:
        raise InputError(str(error)) from None
