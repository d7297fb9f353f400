"""The items of AgentBench's os_interaction files, their usual checks, and why some cannot run here."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path, PurePosixPath
from typing import Any

from hbench._settings import as_list
from hbench.errors import InputError
from hbench.files import Row, read_json, read_rows, read_text

_SIZE = re.compile(r"(\d+(?:\.\d+)?)\s*(?:([KMGTP])(?:i?B)?|B|Bytes?)?", re.IGNORECASE)

_PLACES = ("data/os_interaction/data", "os_interaction/data", "data", "")
_COMMAND = r"(?:^|[;&|(`]|\b(?:then|do|sudo)\s)\s*"
_NEEDS = {
    "needs the network": re.compile(
        rf"{_COMMAND}(?:(?:apt|apt-get|pip3?|npm|yum) (?:-\S+ )*(?:update|install)|curl|wget|git clone)\b",
        re.M,
    ),
    "needs a second user": re.compile(rf"{_COMMAND}(?:su|sudo|runuser|chown|chgrp)\s", re.M),
    "changes the system's programs": re.compile(
        rf"{_COMMAND}(?:(?:chmod|rm|mv)\s[^;&|\n]*\s(?:/usr)?/s?bin/|apt(?:-get)? (?:remove|purge))", re.M
    ),
}


def _integer(text: str) -> int | None:
    try:
        return int(text)
    except ValueError:
        return None


def _string(text: str) -> str:
    return re.sub(r"\r\n?", "\n", text).strip()


def _size_bytes(text: str) -> Decimal | None:
    if not (size := _SIZE.fullmatch(text.strip())):
        return None
    return Decimal(size[1]) * (1 << 10 * " KMGTP".index((size[2] or " ").upper()))


# Each reads a text as its kind of value, or gives None. Two texts match if their values are equal.
CHECKERS: dict[str, Callable[[str], Any]] = {
    "integer-match.py": _integer,
    "string-match.py": _string,
    "size-match.py": _size_bytes,
}


@dataclass(frozen=True)
class Script:
    language: str  # bash, python, or "checker" for a built-in one, which `code` then names
    code: str

    def command(self, *arguments: str) -> list[str]:
        start = ["bash", "-c", self.code, "--"] if self.language == "bash" else ["python3", "-c", self.code]
        return [*start, *arguments]


@dataclass(frozen=True)
class Item:
    question: str
    setup: tuple[Script, ...]
    start: str | None  # typed into the model's own shell
    match: dict[str, Any] | None  # `answer` or `regex`, and `strip`
    check: tuple[Script | None, ...]  # None stands for the example
    example: Script | None  # the reference solution


class _CannotRun(Exception):
    pass


def read_items(path: Path) -> dict[str, Item | str]:
    """Each item under AgentBench's own index, or else why it cannot run."""
    items: dict[str, Item | str] = {}
    for file, prefix, scripts in _files(path):
        for place, row in enumerate(_rows(file)):
            try:
                item: Item | str = _item(row, scripts)
            except _CannotRun as reason:
                item = str(reason)
            items[f"{prefix}{file.stem}-{place:05d}"] = item
    return items


def _files(path: Path) -> Iterator[tuple[Path, str, Path]]:
    """Each file, the start of its items' indices, and the folder of its scripts."""
    files = [path]
    if path.is_dir():
        # The numbered folders are the standard set.
        groups = (sorted((path / place).glob("[0-9]/*.json")) for place in _PLACES)
        files = next((group for group in groups if group), []) or sorted(
            [*path.glob("*.json"), *path.glob("*.jsonl")]
        )
    if not files:
        raise InputError(
            f"{path} has no os_interaction tasks. Set dataset.path to their folder, or to a file."
        )
    for file in files:
        folder = file.absolute().parent
        if folder.name.isdecimal() and folder.parent.name == "data":
            yield file, f"std-{int(folder.name):03d}-", folder.parents[1] / "scripts" / folder.name
        elif folder.name == "data" and file.stem == "dev":
            yield file, "dev-001-", folder.parent / "scripts" / "dev"
        else:
            yield file, f"{folder.name}-" * folder.name.isdecimal(), folder


def _rows(file: Path) -> list[Row]:
    if file.suffix == ".json" and isinstance(whole := read_json(file), dict):
        return [Row(whole, file, 1)]
    return read_rows(file)


def _item(row: Row, scripts: Path) -> Item:
    question, evaluation = str(row.require("description")), row.require("evaluation")
    if not isinstance(evaluation, dict) or not (evaluation.get("check") or "match" in evaluation):
        raise row.error("has neither match nor check. Add one.", "evaluation")

    def load(written: Any) -> Script | None:
        return _script(written, row, scripts)

    create = row.values.get("create")
    create = create if isinstance(create, dict) else {}  # two public items have a check in its place
    if create.get("image"):
        raise _CannotRun("needs a Docker image of its own")
    setup = tuple(filter(None, map(load, as_list(create.get("init")))))
    start = load(row.values.get("start"))
    match = _match(evaluation["match"], row) if "match" in evaluation else None
    check = () if match else tuple(map(load, as_list(evaluation["check"])))
    try:
        example = load(evaluation.get("example") or row.values.get("example"))
    except _CannotRun:
        if None in check:
            raise
        example = None
    if None in check and example is None:
        raise _CannotRun("its check needs an example, and it has none")
    for script in filter(None, (*setup, start, *check, example if None in check else None)):
        for reason, pattern in _NEEDS.items():
            if script.language == "bash" and pattern.search(re.sub(r"(?m)^\s*#.*", "", script.code)):
                raise _CannotRun(reason)
    return Item(question, setup, start.code if start else None, match, check, example)


def _match(written: Any, row: Row) -> dict[str, Any]:
    match = written if isinstance(written, dict) else {"answer": written}
    try:
        if "answer" not in match:
            re.compile(match["regex"])
    except (KeyError, TypeError, re.error):
        raise row.error(
            "match needs an answer, or a regex that compiles. Correct it.", "evaluation"
        ) from None
    return {"strip": True} | match


def _script(written: Any, row: Row, scripts: Path) -> Script | None:
    if written is None or isinstance(written, str):
        return None if written is None else Script("bash", written)
    if not isinstance(written, dict) or not isinstance(written.get("file", written.get("code")), str):
        raise row.error("a script is text, or has code or file. Correct it.")
    language = written.get("language", "bash")
    if language not in ("bash", "python"):
        raise _CannotRun(f"has a script in {language}")
    if "file" not in written:
        return Script(language, written["code"])
    if (name := PurePosixPath(written["file"]).name) in CHECKERS:
        return Script("checker", name)
    path = scripts / written["file"]
    # A task file must not be able to carry one of the user's other files into the sandbox.
    if not (path.resolve().is_relative_to(scripts.resolve()) and path.is_file()):
        raise _CannotRun(f"lacks the script {written['file']}")
    return Script(language, read_text(path).replace("\r\n", "\n"))
