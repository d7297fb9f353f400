"""The main command's arguments, parsed into Hydra's flags and KEY=VALUE overrides."""

import argparse
import os
import re
import shlex
from dataclasses import dataclass, replace
from difflib import get_close_matches
from pathlib import Path
from typing import NoReturn, Self

from hbench.config.aisbench import FLAGS
from hbench.errors import InputError

# Each names a module of this package that has `main(arguments) -> int`.
SUBCOMMANDS = {name: name for name in ("check", "compare", "completion", "fetch", "runs", "show", "ui")}
SUBCOMMANDS["list"] = "listing"
DESCRIPTIVE = ("data_place", "full_size", "about")  # keys of a dataset that do not bear on how it is run
_OVERRIDE = re.compile(r"~[\w./@-]+$|(~|\+{0,2})[^\s=+~]+=")
FLAGS_OF_A_RUN = (
    "--multirun",
    "--config-dir",
    "--config-name",
    "--cfg",
    "--resolve",
    "--package",
    "--version",
)


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def text_of(override: str) -> str:
    return override.partition("=")[2]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See hbench --help.")


@dataclass(frozen=True)
class Command:
    overrides: tuple[str, ...] = ()
    config_dir: str | None = None
    multirun: bool = False
    config_name: str = "config"
    cfg: str | None = None  # what to print instead of running
    resolve: bool = False
    package: str | None = None

    @classmethod
    def parse(cls, arguments: list[str], *, stored: bool = False) -> Self:
        parser = _Parser(prog="hbench", add_help=False, allow_abbrev=False)
        parser.add_argument("--config-dir", "-cd", "--config-path", "-cp")
        parser.add_argument("--config-name", "-cn", default="config")
        parser.add_argument("--multirun", "-m", action="store_true")
        parser.add_argument("--cfg", "-c", choices=("job", "hydra", "all"))
        parser.add_argument("--resolve", action="store_true")
        parser.add_argument("--package", "-p")
        flags, words = parser.parse_known_args(arguments)
        if flags.config_dir:
            folder = Path(flags.config_dir).expanduser().resolve()
            if not (stored or folder.is_dir()):
                raise InputError(f"--config-dir {flags.config_dir} is no folder. Check the path.")
            flags.config_dir = str(folder)
        command = cls(tuple(words), **vars(flags))
        command._check_words()
        return command

    def words(self) -> list[str]:
        flags = ["-m"] if self.multirun else []
        flags += ["--config-dir", self.config_dir] if self.config_dir else []
        flags += ["--config-name", self.config_name] if self.config_name != "config" else []
        return ["hbench", *flags, *self.overrides]

    def __str__(self) -> str:
        return shlex.join(self.words())

    def text(self, key: str) -> str | None:
        """What `key` is set to, as typed."""
        return next((text_of(each) for each in reversed(self.overrides) if key_of(each) == key), None)

    def without(self, *keys: str) -> Self:
        return replace(self, overrides=tuple(each for each in self.overrides if key_of(each) not in keys))

    def plus(self, *overrides: str) -> Self:
        return replace(self, overrides=(*self.overrides, *overrides))

    def swapping(self, key: str, *overrides: str) -> Self:
        """This command with `overrides` in place of the one for `key`."""
        words = [new for old in self.overrides for new in (overrides if key_of(old) == key else [old])]
        return replace(self, overrides=tuple(words))

    def over(self, earlier: Self) -> Self:
        """This command, with what it leaves unsaid taken from `earlier`."""
        given = {key_of(override) for override in self.overrides}
        swapped = {key for key in given if earlier.text(key) not in (None, self.text(key))}
        if "evaluator" in given and earlier.text("evaluator") != self.text("evaluator"):
            swapped |= {"evaluator", "judge", "model@judge"}
        kept = [
            override
            for override in earlier.overrides
            if key_of(override) not in given and key_of(override).split(".")[0] not in swapped
        ]
        return replace(
            self,
            overrides=(*kept, *self.overrides),
            config_dir=self.config_dir or earlier.config_dir,
            config_name=earlier.config_name if self.config_name == "config" else self.config_name,
        )

    def _check_words(self) -> None:
        words = self.overrides
        for place, word in enumerate(words):
            if word.startswith("-"):
                raise InputError(f"{word.partition('=')[0]} is no flag of hbench. {_flag_remedy(word)}")
            if not _OVERRIDE.match(word):
                raise InputError(self._stray(place))

    def _stray(self, place: int) -> str:
        words, word = self.overrides, self.overrides[place]
        if word in SUBCOMMANDS:
            return f"{word} must come first: hbench {word} ..."
        if (
            word.startswith("=")
            or words[place + 1 : place + 2] == ("=",)
            or (place and words[place - 1][-1] == "=")
        ):
            joined = re.sub(r"\0?=\0?", "=", "\0".join(words)).split("\0")
            return f"Write KEY=VALUE with no space round the sign: {replace(self, overrides=tuple(joined))}"
        before, after = words[:place], words[place + 1 :]
        if _OVERRIDE.match(plain := word.replace("＝", "=", 1)):
            return f"Write the sign as a plain =: {replace(self, overrides=(*before, plain, *after))}"
        is_file = os.path.isfile(word)  # noqa: PTH113 (Path.is_file raises on a word too long for a name)
        if is_file and not (before and key_of(before[-1]).endswith("path")):
            return f"A file needs a key: {replace(self, overrides=(*before, f'dataset.path={word}', *after))}"
        if place == 0:
            if close := get_close_matches(word, SUBCOMMANDS, n=1):
                return f"{word} is no subcommand. Did you mean hbench {close[0]}?"
            return (
                f"{word} is neither KEY=VALUE nor a subcommand ({', '.join(SUBCOMMANDS)}). See hbench --help."
            )
        mended: list[str] = []
        for each in words:
            mended += [each] if _OVERRIDE.match(each) or each[:1] == "-" else [f"{mended.pop()} {each}"]
        return (
            f"{word} is not KEY=VALUE. If it belongs to the value before it, add quotes: "
            f"{replace(self, overrides=tuple(mended))}"
        )


def _flag_remedy(word: str) -> str:
    flag, _, value = word.partition("=")
    if flag in ("-r", "--reuse", "-w", "--work-dir", "--resume"):
        return "run_dir=FOLDER names the run's folder, and resumes it if it exists."
    if close := get_close_matches(flag, [*FLAGS_OF_A_RUN, "--help", *FLAGS], n=1, cutoff=0.8):
        return f"Did you mean {close[0]}?"
    key = flag.lstrip("-").replace("-", "_")
    return f"Settings have no dashes: write {key}={value or 'VALUE'}, or see hbench --help."
