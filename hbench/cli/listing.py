"""`hbench list`: every option of every config group, a line each."""

import argparse
import os
import re
import shutil
import sys
import textwrap
from pathlib import Path
from typing import Any

from hbench._text import suggest
from hbench.config.catalogue import full_size, stated
from hbench.config.compose import options
from hbench.datasets import Benchmark
from hbench.datasets.root import DATA_VARIABLE, checked_root, found_in
from hbench.errors import InputError

_FIRST = ("dataset", "model", "experiment")
_FINDS_FILES = ("name", "hub", "splits", "files", "all_subsets", "subset_column", "data_place")


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="hbench list", description="Show what each group can be set to.")
    parser.add_argument("groups", nargs="*", metavar="GROUP", help="such as dataset or model; by default all")
    add_data_options(parser)
    parsed = parse_with_data_root(parser, arguments)
    found = options(parsed.config_dir)
    groups = [_group(word, list(found)) for word in parsed.groups]
    groups = groups or [*(group for group in _FIRST if group in found), *sorted(set(found) - set(_FIRST))]

    blocks = []
    for group in dict.fromkeys(groups):
        lines = {f"{group}={name}": [_description(path)] for name, path in sorted(found[group].items())}
        if group == "dataset":
            built_in = options()[group]["custom"].parent
            for name, path in found[group].items():
                lines[f"{group}={name}"] += _facts(stated(path, built_in), parsed.data_root)
        width = max(map(len, lines))
        blocks.append("\n".join(_entry(f"{option:{width}}  ", texts) for option, texts in lines.items()))
    print("\n\n".join(blocks))
    return 0


def add_data_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config-dir", "-cd", metavar="FOLDER", help="a folder of your own options")
    parser.add_argument(
        "--data-root",
        metavar="FOLDER",
        default=os.environ.get(DATA_VARIABLE),
        help=f"the data folder, also as data_root=FOLDER; by default {DATA_VARIABLE}",
    )


def parse_with_data_root(parser: argparse.ArgumentParser, arguments: list[str]) -> argparse.Namespace:
    parsed = parser.parse_intermixed_args([re.sub("^data_root=", "--data-root=", word) for word in arguments])
    if parsed.config_dir and not Path(parsed.config_dir).is_dir():
        raise InputError(f"--config-dir {parsed.config_dir} is no folder. Check the path.")
    parsed.data_root = None if parsed.data_root == "null" else parsed.data_root
    return parsed


def _entry(option: str, texts: list[str]) -> str:
    """One line for a program to read, and wrapped lines for a terminal."""
    if not sys.stdout.isatty():
        return f"{option}{' | '.join(texts)}".rstrip()
    width = max(40, shutil.get_terminal_size().columns - len(option))
    lines = [line for text in texts for line in textwrap.wrap(text, width)]
    return (option + f"\n{' ' * len(option)}".join(lines)).rstrip()


def _facts(settings: dict[str, Any], data_root: str | None) -> list[str]:
    """Whether a dataset is on disk, its size and licence, and how it was checked."""
    about = settings["about"] if isinstance(settings.get("about"), dict) else {}
    facts = [
        data_root and _on_disk(settings, data_root),
        (size := full_size(settings)) and f"{size:,} questions in the whole set",
        about.get("licence") and f"licence: {about['licence']}".replace("†", " (not confirmed)"),
    ]
    checked = re.sub(r"\[([^]]*)]\([^)]*\)", r"\1", str(about.get("checked", "")))
    checked = checked if not checked or checked.startswith("Not checked") else f"Checked: {checked}"
    return [text for text in ("; ".join(str(fact) for fact in facts if fact), checked) if text]


def _on_disk(settings: dict[str, Any], data_root: str) -> str | None:
    checked_root(data_root)
    try:
        if "splits" in settings:
            keys = {key: settings[key] for key in _FINDS_FILES if key in settings}
            held, parts = Benchmark(**keys, data_root=data_root).on_disk() or (0, 1)
        elif settings.get("data_place"):
            held, parts = int(bool(found_in(data_root, settings["data_place"]))), 1
        else:
            return None
    except (InputError, TypeError, ValueError) as error:
        return f"unusable ({error})"
    return "missing" if not held else "on disk" if held == parts else f"{held} of {parts} subsets on disk"


def _group(word: str, known: list[str]) -> str:
    singular = word if word in known else word.removesuffix("s").replace("benchmark", "dataset")
    if singular not in known:
        raise InputError(f"There is no group {word!r}. {suggest(word, known)}")
    return singular


def _description(path: Path) -> str:
    """The file's opening comment, which Hydra's `@package` line may precede."""
    for line in filter(None, map(str.strip, path.read_text("utf-8-sig", errors="replace").splitlines())):
        if not line.startswith("#"):
            break
        if (text := line.lstrip("# ")) and not text.startswith("@package"):
            return text
    return ""
