"""Questions about pictures, video and sound."""

import hashlib
import mimetypes
import os
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal, cast
from unicodedata import normalize
from urllib.parse import quote, unquote, urlsplit

from hbench._settings import as_list
from hbench._text import suggest
from hbench.datasets.custom import Custom
from hbench.errors import InputError
from hbench.files import Row, limits, shown
from hbench.records import Media, Sample

_Kind = Literal["image", "video", "audio"]
_KINDS = ("image", "video", "audio")
_URL = re.compile(r"(https?|file)://|data:", re.IGNORECASE)
# Not every system's table of types has these.
_SUFFIXES = {
    "image": ".webp .jfif .avif .heic .jxl",
    "video": ".mkv .webm .m4v .flv .wmv .ogv .ts",
    "audio": ".flac .ogg .oga .opus .m4a .aac .wma .amr",
}


@dataclass(kw_only=True)
class Multimodal(Custom):
    """A custom set whose rows also have a `type` and a `path`, relative to the dataset's file."""

    media: Literal["inline", "url"] = "inline"
    base_url: str | None = None  # where the server finds the dataset's folder; by default, file://

    _COLUMNS = (*Custom._COLUMNS, "type", "path")
    _WHAT = "a JSON Lines file with type, path, question and answer"

    def __post_init__(self) -> None:
        if self.base_url and (self.media != "url" or not _URL.match(self.base_url)):
            raise InputError("dataset.base_url needs dataset.media=url, and starts with http:// or file://.")

    @cached_property
    def samples(self) -> list[Sample]:
        """The samples with their media. Only the files that this run sends are read."""
        return [sample.replace(media=tuple(map(self._ready, sample.media))) for sample in super().samples]

    @property
    def _file(self) -> Path:
        return super(Custom, self)._file

    def _sample(self, row: Row, name: str) -> Sample:
        row.require("path")
        written = row.as_json("path")
        sources = as_list(written)
        if not sources or not all(isinstance(each, str) and each.strip() for each in sources):
            raise row.error(f"{shown(written)} names no file. Write a list of one or more paths.", "path")
        stated = row.text("type").lower()
        if stated and stated not in _KINDS:
            raise row.error(f"{shown(stated)} is not known. {suggest(stated, _KINDS)}", "type")
        media = tuple(_media(row, source.strip(), stated) for source in sources)
        return super()._sample(row, name).replace(media=media)

    def _ready(self, media: Media) -> Media:
        if _URL.match(media.source):
            return media
        path = Path(media.source)
        try:
            with path.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()[:16]
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from None
        return media.replace(source=self._url(path) if self.media == "url" else str(path), digest=digest)

    def _url(self, path: Path) -> str:
        if not self.base_url:
            return path.as_uri()
        folder = _absolute(self._file if self._file.is_dir() else self._file.parent)
        if not path.is_relative_to(folder):
            raise InputError(f"{path} is outside {folder}, which dataset.base_url stands for. Move it there.")
        return f"{self.base_url.rstrip('/')}/{quote(path.relative_to(folder).as_posix())}"


def _media(row: Row, source: str, stated: str) -> Media:
    is_url = _URL.match(source)
    seen = kind_of(source if not is_url or source.startswith("data:") else unquote(urlsplit(source).path))
    path = None if is_url else _checked_file(row, source)
    # A set from elsewhere must not be able to have any file on this machine sent to a server.
    if seen is None and not (is_url and stated):
        remedy = "State its type." if is_url else "Give it its extension, such as .jpg, .mp4 or .wav."
        raise row.error(f"{shown(source)} is not named as an image, video or audio file. {remedy}", "path")
    shared_container = {seen, stated} == {"video", "audio"} and source.lower().endswith((".mp4", ".webm"))
    if stated and seen and stated != seen and not shared_container:
        raise row.error(f"{shown(source)} is {seen}, but the row's type is {stated}. Correct one.", "path")
    return Media(cast(_Kind, stated or seen), str(path or source))


def kind_of(name: str) -> str | None:
    suffix = Path(name[-20:]).suffix.lower()
    for kind, suffixes in _SUFFIXES.items():
        if suffix in suffixes.split():
            return kind
    kind = (mimetypes.guess_type(name if name.startswith("data:") else f"a{suffix}")[0] or "").split("/")[0]
    return kind if kind in _KINDS else None


def _absolute(path: Path) -> Path:
    """An absolute path with links kept, since a cache's link has the extension that its target lacks."""
    return Path(os.path.normpath(path.absolute()))


def _checked_file(row: Row, source: str) -> Path:
    try:
        # Windows writes backslashes, and macOS stores an accent apart from its letter.
        slashed = source.replace("\\", "/")
        spellings = (source, slashed, normalize("NFC", slashed), normalize("NFD", slashed))
        paths = [_absolute(row.path.parent / Path(each).expanduser()) for each in dict.fromkeys(spellings)]
        path = next((each for each in paths if each.exists()), paths[0])
        size_bytes = path.stat().st_size if path.is_file() else None
    except (OSError, ValueError, RuntimeError) as error:
        raise row.error(f"{shown(source)} cannot be opened ({error}). Correct the path.", "path") from None
    if size_bytes is None:
        raise row.error(f"there is no file {path}. Paths are relative to the dataset's file.", "path")
    if not size_bytes:
        raise row.error(f"{path} is empty. Replace it.", "path")
    if size_bytes > limits.MEDIA_BYTES:
        limit = limits.in_words(limits.MEDIA_BYTES)
        raise row.error(
            f"{path} is over the limit of {limit} a media file. Shrink it, or give a URL.", "path"
        )
    return path
