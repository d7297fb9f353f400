"""`hbench list`: every option of every config group, a line each."""

import argparse
from pathlib import Path

from hbench._text import suggest
from hbench.config.compose import options
from hbench.errors import InputError

_FIRST = ("dataset", "model", "experiment")


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="hbench list", description="Show what each group can be set to.")
    parser.add_argument("groups", nargs="*", metavar="GROUP", help="such as dataset or model; by default all")
    parser.add_argument("--config-dir", "-cd", metavar="FOLDER", help="also show the options in this folder")
    parsed = parser.parse_intermixed_args(arguments)
    if parsed.config_dir and not Path(parsed.config_dir).is_dir():
        raise InputError(f"--config-dir {parsed.config_dir} is no folder. Check the path.")
    found = options(parsed.config_dir)
    groups = [_group(word, list(found)) for word in parsed.groups]
    groups = groups or [*(group for group in _FIRST if group in found), *sorted(set(found) - set(_FIRST))]

    blocks = []
    for group in dict.fromkeys(groups):
        lines = {f"{group}={name}": _description(path) for name, path in sorted(found[group].items())}
        width = max(map(len, lines))
        blocks.append("\n".join(f"{option:{width}}  {text}".rstrip() for option, text in lines.items()))
    print("\n\n".join(blocks))
    return 0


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
