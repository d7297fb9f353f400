"""Benchmarks about images, which are files beside the rows or bytes inside the hub's Parquet files."""

import ast
import dataclasses
import hashlib
import os
from pathlib import Path
from string import ascii_uppercase
from typing import Any

from hbench.datasets.benchmark.loader import Benchmark, Gold, cell, options_of
from hbench.datasets.multimodal import kind_of
from hbench.errors import InputError
from hbench.files import Row, limits, shown
from hbench.records import Media, Sample

_MMMU_IMAGES = ("image", *(f"image_{number}" for number in range(1, 36)))
_SUFFIXES = {b"\xff\xd8\xff": ".jpg", b"GIF": ".gif", b"RIF": ".webp"}


class _Pictured(Benchmark):
    def notes(self, *, load_run: bool) -> list[str]:
        missing = [each.source for sample in self.samples for each in sample.media if not each.digest]
        note = (
            f"{len(missing):,} images are missing, such as {''.join(missing[:1])}. Only model=replay can run."
        )
        return [*super().notes(load_run=load_run), *[note] * bool(missing)]

    def _image(self, row: Row, value: Any) -> Media:
        """The image in a cell. One that is missing has no digest; outputs can be replayed without it."""
        if isinstance(value, dict):
            value = value.get("bytes") or value.get("path")
        if isinstance(value, bytes):
            return _cached(value)
        # A set from elsewhere must not be able to have any file on this machine sent to a server.
        if not isinstance(value, str) or kind_of(value) != "image" or {"/", ".."} & {*Path(value).parts}:
            raise row.error(f"{shown(value)} is not an image in the benchmark's folder. Check dataset.path.")
        path = (row.path.parent / value).absolute()
        try:
            if path.stat().st_size > limits.MEDIA_BYTES:
                raise row.error(
                    f"{path} is over the limit of {limits.in_words(limits.MEDIA_BYTES)}. Shrink it."
                )
            return Media("image", str(path), _digest(path.read_bytes()))
        except FileNotFoundError:
            return Media("image", str(path))
        except OSError as error:
            raise row.error(f"cannot read {path} ({error.strerror}). Check its permissions.") from None


class ChartQA(_Pictured):
    def read(self, path: Path) -> list[Row]:
        """The hub's one file tells the subsets apart by a column, and the authors' files by their names."""
        rows = super().read(path)
        for row in rows:
            if (maker := row.values.get("human_or_machine")) is not None:
                row.values["subset"] = "human" if maker in (0, "human") else "augmented"
        return rows

    def sample(self, row: Row, id: str, subset: str | None) -> Sample:
        label = row.require("label")
        golds = list(map(str, label if isinstance(label, list) else [label]))
        image = self._image(row, row.values.get("image") or f"png/{row.require('imgname')}")
        fields = {"question": row.require("query")}
        gold = golds[0] if len(golds) == 1 else golds
        return Sample(id=id, fields=fields, gold=gold, subset=subset, media=(image,))


class Mmmu(_Pictured):
    """MMMU and MMMU-Pro. Pro's `vision` config has the question and its options only in the image."""

    def sample(self, row: Row, id: str, subset: str | None) -> Sample:
        images = [self._image(row, row.values[name]) for name in _MMMU_IMAGES if row.values.get(name)]
        if not images:
            raise row.error(f"it has no image_1, so it is not a row of {self.label}. Check dataset.path.")
        listed = _listed(row.require("options"))
        row = dataclasses.replace(row, values=row.values | {"options": listed})
        options = options_of(row, "options") if listed else ()
        if row.require("answer") == "?":
            raise row.error("its answer is not public. Choose the validation split.")
        gold = Gold("answer").of(row, len(options)) if options else _listed(row.values["answer"])
        fields = {
            "question": "" if "image" in row.values else str(row.require("question")).strip(),
            "form": "the letter of the correct option" if options else "a single number, word or phrase",
        }
        return Sample(id=id, fields=fields, gold=gold, options=options, subset=subset, media=tuple(images))


class MathVista(_Pictured):
    def read(self, path: Path) -> list[Row]:
        rows = super().read(path)
        if len(rows) == 1 and all(isinstance(each, dict) for each in rows[0].values.values()):
            problems = enumerate(rows[0].values.values(), 1)
            rows = [Row(values, path, place, "problem") for place, values in problems]
        for row in rows:
            if not isinstance(details := row.require("metadata"), dict) or "task" not in details:
                raise row.error(f"not a row of {self.label}. Check dataset.path.")
            row.values["task"] = str(details["task"]).replace(" ", "_")
        return rows

    def sample(self, row: Row, id: str, subset: str | None) -> Sample:
        options = options_of(row, "choices") if row.values.get("choices") else ()
        gold: Any = row.require("answer")
        letters = [letter for letter, option in zip(ascii_uppercase, options, strict=False) if option == gold]
        if gold in (None, "") or (options and not letters):
            raise row.error("its answer is not public, or is none of its choices. Choose the testmini split.")
        if options:
            gold = letters[0] if len(letters) == 1 else letters  # one question repeats a choice
        places = row.values.get("precision") if row.require("answer_type") == "float" else None
        fields = {
            "question": row.require("question"),
            "query": row.require("query"),
            "decimals": None if places is None else int(places),
        }
        image = self._image(row, cell(row, ["decoded_image", "image"]))
        return Sample(id=id, fields=fields, gold=gold, options=options, subset=subset, media=(image,))


def _listed(value: Any) -> Any:
    """The list of texts that a cell holds as Python, or else the cell."""
    try:
        items = ast.literal_eval(value) if isinstance(value, str) and value.startswith("[") else None
    except (SyntaxError, TypeError, ValueError, RecursionError):
        return value
    return items if isinstance(items, list) and all(isinstance(each, str) for each in items) else value


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _cached(data: bytes) -> Media:
    """The image as a file named after its contents, so that no prediction has to hold its bytes."""
    digest = _digest(data)
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute()
    path = cache / "hbench" / "images" / f"{digest}{_SUFFIXES.get(data[:3], '.png')}"
    try:
        if not path.exists() or path.stat().st_size != len(data):
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_name(f".{digest}.{os.getpid()}")
            draft.write_bytes(data)
            draft.replace(path)
    except OSError as error:
        raise InputError(
            f"Cannot keep the images in {path.parent} ({error.strerror}). Change XDG_CACHE_HOME."
        ) from None
    return Media("image", str(path), digest)
