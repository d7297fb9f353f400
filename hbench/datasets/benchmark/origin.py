"""From `dataset.path` or `dataset.hub` to the files of a split."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from msgspec import Struct

from hbench.datasets.benchmark.sources import Archive, Folder, HubRepository
from hbench.datasets.benchmark.splits import SplitFinder
from hbench.errors import InputError


class Hub(Struct, forbid_unknown_fields=True):
    id: str | None = None
    config: str | None = None  # may hold {subset}
    revision: str | None = None


class Wanted(NamedTuple):
    split: str
    config: str | None  # on the hub
    patterns: Sequence[str]  # in the authors' layout


class Origin:
    def __init__(self, path: str | None, hub: Hub | None, inner_folders: Collection[str] = ()) -> None:
        """`inner_folders` are the names of folders that hold only a part of the benchmark."""
        self._arguments = path, hub, inner_folders
        self._hub, self._inner_folders = hub, inner_folders
        self._path = Path(path).expanduser() if path else None
        if self._path and not self._path.exists():
            raise InputError(f"{path} does not exist. Correct dataset.path, or leave it out to use the hub.")
        # The test split itself, when the path is that.
        self.file = (
            self._path if self._path and self._path.is_file() and self._path.suffix != ".zip" else None
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Origin, self._arguments  # an unpacked archive belongs to one process

    @property
    def label(self) -> str:
        return self._main.source.label

    def paths(self, wanted: Wanted, *, nearby: bool = False) -> list[Path]:
        """With `nearby`, a path that points into the benchmark's folder stands for all of that."""
        climb = nearby and self._folder is not None and self._folder.name in self._inner_folders
        for finder in self._finders(climb):
            if names := finder.find(*wanted):
                return finder.source.fetch(names)
        return []

    def named(self, patterns: Sequence[str]) -> Path | None:
        for finder in self._finders(climb=True):
            if names := finder.named(patterns):
                return finder.source.fetch(names)[0]
        return None

    def prefetch(self, wanted: Iterable[Wanted]) -> None:
        """Download the files side by side."""
        if self._path is None:
            self._main.source.fetch([name for each in wanted for name in self._main.find(*each)])

    def _finders(self, climb: bool) -> Iterator[SplitFinder]:
        yield self._main
        if not self.file and self._unpacked:
            yield self._unpacked
        if climb and self._folder:
            yield SplitFinder(Folder(self._folder.parent, depth=1))

    @property
    def _folder(self) -> Path | None:
        if self.file:
            return self.file.absolute().parent
        return self._path.absolute() if self._path and self._path.is_dir() else None

    @cached_property
    def _main(self) -> SplitFinder:
        if self.file:
            return SplitFinder(Folder(self.file.absolute().parent, depth=1))
        if self._path:
            return SplitFinder(Folder(self._path) if self._path.is_dir() else Archive(self._path))
        if self._hub is None or self._hub.id is None:
            raise InputError("This benchmark is not on the hub. Set dataset.path to a local copy.")
        return SplitFinder(HubRepository(self._hub.id, self._hub.revision))

    @cached_property
    def _unpacked(self) -> SplitFinder | None:
        """The contents of the source's one archive."""
        source = self._main.source
        archives = [name for name in source.names if name.endswith(".zip") and "/" not in name]
        return SplitFinder(Archive(source.fetch(archives)[0])) if len(archives) == 1 else None
