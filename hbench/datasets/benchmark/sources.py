"""Finds the files of a benchmark's split in a folder, a zip archive or the Hugging Face hub."""

import os
import re
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import yaml
from msgspec import Struct

from hbench._settings import as_list
from hbench._text import first_line
from hbench.errors import InputError, MissingDataError
from hbench.files import read_text

_HUB_TIMEOUT_S = 10
_LOCAL_COPY = "set dataset.path to a local copy"

_TABLE = re.compile(r"\.(parquet|jsonl|json|csv|tsv)(\.gz)?$")
_METADATA = ("dataset_infos.json", "dataset_info.json", "dataset_dict.json", "state.json")
_SHARD = re.compile(r"-\d{5}-of-(\d{5})")
_SPLIT_WORDS = {"train", "test", "validation", "valid", "val", "dev"}


class Hub(Struct, forbid_unknown_fields=True):
    id: str | None = None
    config: str | None = None  # may hold {subset}
    revision: str | None = None


class Download(NamedTuple):
    hub: Hub
    names: Sequence[str]  # of all the repository's files
    files: dict[str, Path]  # those that were read, in the hub's cache


_downloads: ContextVar[list[Download] | None] = ContextVar("downloads", default=None)


@contextmanager
def recorded_downloads() -> Iterator[list[Download]]:
    """What is read from each repository of the hub meanwhile."""
    downloads: list[Download] = []
    token = _downloads.set(downloads)
    try:
        yield downloads
    finally:
        _downloads.reset(token)


class _Folder:
    def __init__(self, root: Path, label: str | None = None, depth: int = 4) -> None:
        self.root, self.label, self._depth = root, label or str(root), depth

    @cached_property
    def names(self) -> list[str]:
        """Every file down to `depth` folders below the root, relative to it."""
        names = []
        for folder, inner, files in os.walk(self.root, followlinks=True):
            place = Path(folder).relative_to(self.root)
            inner[:] = [name for name in inner if name[0] != "." and name != "__MACOSX"]
            if len(place.parts) >= self._depth:
                inner.clear()
            names += [(place / name).as_posix() for name in files if name[0] != "."]
        return sorted(names)

    def fetch(self, names: Sequence[str]) -> list[Path]:
        """Where these files are on disk."""
        return [self.root / name for name in names]


class _Archive(_Folder):
    def __init__(self, path: Path) -> None:
        super().__init__(Path(tempfile.mkdtemp(prefix="hbench-")), str(path))
        weakref.finalize(self, _remove, self.root, os.getpid())
        try:
            with zipfile.ZipFile(path) as archive:
                archive.extractall(self.root)
        except (OSError, RuntimeError, zipfile.BadZipFile) as error:  # RuntimeError: a password
            raise InputError(f"Cannot unpack {path} ({error}). Give the unpacked folder.") from None


def _remove(folder: Path, owner_pid: int) -> None:
    if os.getpid() == owner_pid:  # a forked worker must leave it to its parent
        shutil.rmtree(folder, ignore_errors=True)


class _HubRepository(_Folder):
    """Files are downloaded to the hub's usual cache, which serves alone when the hub cannot be reached.

    `datasets.load_dataset` would make several requests for each of MMLU's 57 subjects on every run, and
    cannot read the repositories that are an archive and a script.
    """

    def __init__(self, repository: str, revision: str | None = None) -> None:
        from huggingface_hub import constants

        cache = Path(constants.HF_HUB_CACHE) / f"datasets--{repository.replace('/', '--')}"
        self._repository, self._revision = repository, revision or "main"
        self._listing = cache / "hbench" / self._revision.replace("/", "--")
        self.commit, *self._names = self._list()
        super().__init__(cache / "snapshots" / self.commit, f"{repository} on the Hugging Face hub")
        self._read = Download(Hub(id=repository, revision=revision), self._names, {})
        if (downloads := _downloads.get()) is not None:
            downloads.append(self._read)

    @cached_property
    def names(self) -> list[str]:
        return sorted(self._names)

    def fetch(self, names: Sequence[str]) -> list[Path]:
        missing = [name for name in dict.fromkeys(names) if not (self.root / name).exists()]
        if missing and self._outage:
            raise self._refusal(self._outage)
        with ThreadPoolExecutor(8) as pool:
            try:
                downloaded = dict(zip(missing, pool.map(self._download, missing), strict=True))
            except Exception as error:
                pool.shutdown(cancel_futures=True)
                raise self._refusal(error) from None
        self._read.files.update({name: downloaded.get(name, self.root / name) for name in names})
        return [self._read.files[name] for name in names]

    def _list(self) -> list[str]:
        """The commit, then its files. Saved, so that a half-filled cache cannot pass for the whole set."""
        from huggingface_hub import HfApi

        self._outage: Exception | None = None
        try:
            info = HfApi().dataset_info(self._repository, revision=self._revision, timeout=_HUB_TIMEOUT_S)
        except Exception as error:
            if not self._listing.exists():
                raise self._refusal(error) from None
            self._outage = error
            return self._listing.read_text("utf-8").split("\n")
        lines = [str(info.sha), *(file.rfilename for file in info.siblings or [])]
        try:
            self._listing.parent.mkdir(parents=True, exist_ok=True)
            draft = self._listing.with_name(f".{os.getpid()}")
            draft.write_text("\n".join(lines), "utf-8")
            draft.replace(self._listing)
        except OSError:
            pass  # a read-only cache still serves what it holds
        return lines

    def _download(self, name: str) -> Path:
        from huggingface_hub import hf_hub_download

        return Path(hf_hub_download(self._repository, name, repo_type="dataset", revision=self.commit))

    def _refusal(self, error: Exception) -> InputError:
        from huggingface_hub import errors

        name = self._repository
        if isinstance(error, errors.GatedRepoError):
            return InputError(
                f"{name} is gated. Accept its terms at https://huggingface.co/datasets/{name} and set "
                f"HF_TOKEN (or run `hf auth login`), or {_LOCAL_COPY}."
            )
        if isinstance(error, errors.RevisionNotFoundError):
            return InputError(f"{name} has no revision {self._revision!r}. Correct dataset.hub.revision.")
        if isinstance(error, errors.RepositoryNotFoundError):
            return InputError(
                f"The Hugging Face hub has no dataset {name} that you may read. "
                f"Check dataset.hub.id and HF_TOKEN, or {_LOCAL_COPY}."
            )
        if isinstance(error, errors.OfflineModeIsEnabled):
            return InputError(f"{name} is not cached, and HF_HUB_OFFLINE is set. Unset it, or {_LOCAL_COPY}.")
        cause = first_line(error)[:160] or type(error).__name__
        return InputError(
            f"Cannot download {name} from the Hugging Face hub ({cause}). "
            f"Check the network (HF_ENDPOINT names a mirror), or {_LOCAL_COPY}."
        )


def _is_table(name: str) -> bool:
    return bool(_TABLE.search(name.lower())) and PurePosixPath(name).name not in _METADATA


class _SplitFinder:
    """Tries the dataset card, then the authors' file names, then the hub's naming conventions."""

    def __init__(self, source: _Folder) -> None:
        self.source = source

    def find(self, split: str, config: str | None, patterns: Sequence[str]) -> list[str]:
        names = self._declared(split, config) or self.named(patterns) or self._conventional(split, config)
        if names and (shard := _SHARD.search(names[0])) and len(names) < int(shard[1]):
            raise InputError(
                f"{self.source.label} has {len(names)} of the {int(shard[1])} parts of its {split} split "
                f"({names[0]}). Download the rest."
            )
        return names

    def named(self, patterns: Sequence[str]) -> list[str]:
        """The file that the first matching pattern names, or the files of one such as `a.csv + b.csv`."""
        for pattern in patterns:
            if all(found := [self._nearest(part) for part in pattern.split(" + ")]):
                return found
        return []

    def _nearest(self, pattern: str) -> str:
        """The matching file in the root or the nearest folder below it; empty if there is none."""
        found = [name for name in self.source.names if fnmatchcase(f"/{name}", f"*/{pattern}")]
        nearest = min((name.count("/") for name in found), default=0)
        found = [name for name in found if name.count("/") == nearest]
        if len(found) > 1:
            raise self._ambiguity(found)
        return "".join(found)

    @cached_property
    def _tables(self) -> list[str]:
        return list(filter(_is_table, self.source.names))

    @cached_property
    def _configs(self) -> dict[str, Any]:
        if "README.md" not in self.source.names:
            return {}
        card = re.match(r"\s*---\r?\n(.*?)\n---", read_text(self.source.fetch(["README.md"])[0]), re.DOTALL)
        try:
            configs = (
                yaml.load(card[1], getattr(yaml, "CSafeLoader", yaml.SafeLoader))["configs"] if card else []
            )
            return {str(config["config_name"]): config for config in configs}
        except (yaml.YAMLError, KeyError, TypeError):
            return {}

    def _declared(self, split: str, config: str | None) -> list[str]:
        declared = self._configs.get(config or "default", {}).get("data_files", [])
        if isinstance(declared, dict):
            declared = [{"split": name, "path": path} for name, path in declared.items()]
        patterns = []
        for entry in as_list(declared):
            if not isinstance(entry, dict):
                entry = {"split": "train", "path": entry}
            if entry.get("split") == split:
                patterns += as_list(entry.get("path", []))
        return [name for name in self._tables if any(fnmatchcase(name, str(each)) for each in patterns)]

    def _conventional(self, split: str, config: str | None) -> list[str]:
        """The files that the hub's conventions name, such as `data/test/0.parquet` or `test.jsonl`."""
        folders = (
            ("default/", "data/", "") if config in (None, "default") else (f"{config}/", f"data/{config}/")
        )
        for folder in folders:
            words = {
                name: set(re.split(r"[-_./]", name.removeprefix(folder)))
                for name in self._tables
                if re.fullmatch(rf"{re.escape(folder)}({re.escape(split)}/)?[^/]+", name)
            }
            found = [name for name in words if split in words[name]]
            if split == "train" and len(words) == 1 and not _SPLIT_WORDS & set.union(*words.values()):
                found = list(words)  # the hub calls a lone file the train split
            # A repository may keep one split in two formats, which must not be read twice.
            found = [name for name in found if name.endswith(".parquet")] or found
            if len(set(map(_without_shard, found))) > 1:
                raise self._ambiguity(found)
            if found:
                return found
        return []

    def _ambiguity(self, names: Sequence[str]) -> InputError:
        return InputError(f"{self.source.label} has both {names[0]} and {names[1]}. Set dataset.path to one.")


def _without_shard(name: str) -> str:
    return re.sub(r"\d{4,}(-of-\d+.*)?|(?<=/)\d+", "", name)


class Wanted(NamedTuple):
    split: str
    config: str | None  # on the hub
    patterns: Sequence[str]  # in the authors' layout


class Origin:
    def __init__(
        self,
        path: str | None,
        hub: Hub | None,
        inner_folders: Collection[str] = (),
        further: Sequence[Path] = (),
    ) -> None:
        """`inner_folders` are the names of folders that hold only a part of the benchmark.

        The `further` folders are searched for what `path` lacks.
        """
        self._arguments = path, hub, inner_folders, further
        self._hub, self._inner_folders = hub, inner_folders
        self._further = [_SplitFinder(_Folder(folder)) for folder in further if folder.is_dir()]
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
        """A split's files. With `nearby`, a path inside the benchmark's folder stands for all of it."""
        climb = nearby and self._folder is not None and self._folder.name in self._inner_folders
        for finder in self._finders(climb):
            if names := finder.find(*wanted):
                return finder.source.fetch(names)
        return []

    def holds(self, wanted: Wanted) -> bool:
        """Whether a local source has a split's files, or an archive that may hold them."""
        archives = [name for name in self._main.source.names if name.endswith(".zip") and "/" not in name]
        return bool(self.file or archives or any(each.find(*wanted) for each in (self._main, *self._further)))

    def named(self, patterns: Sequence[str]) -> Path | None:
        for finder in self._finders(climb=True):
            if names := finder.named(patterns):
                return finder.source.fetch(names)[0]
        return None

    def prefetch(self, wanted: Iterable[Wanted]) -> None:
        """Download the files side by side."""
        if self._path is None:
            self._main.source.fetch([name for each in wanted for name in self._main.find(*each)])

    def _finders(self, climb: bool) -> Iterator[_SplitFinder]:
        yield self._main
        if not self.file and self._unpacked:
            yield self._unpacked
        yield from self._further
        if climb and self._folder:
            yield _SplitFinder(_Folder(self._folder.parent, depth=1))

    @property
    def _folder(self) -> Path | None:
        if self.file:
            return self.file.absolute().parent
        return self._path.absolute() if self._path and self._path.is_dir() else None

    @cached_property
    def _main(self) -> _SplitFinder:
        if self.file:
            return _SplitFinder(_Folder(self.file.absolute().parent, depth=1))
        if self._path:
            return _SplitFinder(_Folder(self._path) if self._path.is_dir() else _Archive(self._path))
        if self._hub is None or self._hub.id is None:
            raise MissingDataError(
                "This benchmark is not on the hub. Set data_root or dataset.path to a copy."
            )
        return _SplitFinder(_HubRepository(self._hub.id, self._hub.revision))

    @cached_property
    def _unpacked(self) -> _SplitFinder | None:
        """The contents of the source's one archive."""
        source = self._main.source
        archives = [name for name in source.names if name.endswith(".zip") and "/" not in name]
        return _SplitFinder(_Archive(source.fetch(archives)[0])) if len(archives) == 1 else None
