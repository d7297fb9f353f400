"""Where a benchmark's files are: a folder, a zip archive, or a repository on the Hugging Face hub."""

import os
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from pathlib import Path

from hbench._text import first_line
from hbench.errors import InputError

_HUB_TIMEOUT_S = 10
_LOCAL_COPY = "set dataset.path to a local copy"


class Folder:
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


class Archive(Folder):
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


class HubRepository(Folder):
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
        return [downloaded.get(name, self.root / name) for name in names]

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
