"""The run folder: `run.json`, and the predictions and scores of each entry."""

import os
import re
import secrets
import sys
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import cache
from importlib import metadata
from itertools import groupby
from pathlib import Path, PurePosixPath
from tempfile import TemporaryFile
from typing import Any, Literal, Self

import msgspec

from hbench._secrets import masked, scrub_unmistakable
from hbench._settings import digest
from hbench._version import __version__
from hbench.errors import InputError
from hbench.records import Entry, Figure, Prediction, Score
from hbench.store.jsonl import Appender, encode_line, read_lines, write_atomically, write_json, writing

FORMAT = 1
REPORTS = ("summary.json", "summary.csv", "summary.md", "report.html")
# The settings that say what was done with a run, and not what it is.
NOT_OF_THE_RUN = frozenset(
    {"mode", "run_dir", "dry_run", "mlflow", "baseline", "name", "tags", "cost_per_hour", "junit", "strict"}
    | {"max_drop", "max_slowdown", "max_kl", "min_score", "min_goodput"}
)
# In an entry's `details`.
WORDING = "wording"  # the texts of its template, system prompt and schema, and the file of its tools
QUESTIONS = "questions"  # a digest of a custom file's questions and answers, which no template changes
FURTHER = "further_evaluators"  # the `metric` and `figures` of each but the first, by name
JUDGES = "judges"  # in `details`: a digest of each judge and its rubric, by evaluator ("" for the first)
_MAY_HOLD_SECRETS = ("command", "config", "server", "mlflow", "notes", "details")
_VERSIONED = ("hydra-core", "aiohttp", "torch", "transformers", "tokenizers")


class Manifest(msgspec.Struct, kw_only=True):
    """`run.json`."""

    format: int = FORMAT
    id: str = msgspec.field(default_factory=lambda: secrets.token_hex(8))
    created: str = msgspec.field(
        default_factory=lambda: datetime.now().astimezone().isoformat("T", "seconds")
    )
    status: Literal["running", "finished", "failed", "interrupted"] = "running"
    name: str | None = None
    tags: list[str] = []
    command: list[str] = []
    invocation: str | None = None  # names the multirun command that last wrote the summary
    config: dict[str, Any] = {}
    fingerprint: str = ""
    versions: dict[str, str] = {}
    entries: list[Entry] = []
    server: dict[str, Any] = {}  # the one that the run started
    mlflow: dict[str, Any] = {}


class _Line(Prediction, kw_only=True):
    """A line of predictions. A sample with several draws lists their texts, and each in full in `repeats`."""

    prediction: str | list[str | None] | None  # type: ignore[assignment]
    repeats: list[Prediction] = msgspec.field(default_factory=list)


class _Offer(msgspec.Struct):
    """A line of a tools file: the samples that were offered these tools."""

    ids: list[str]
    tools: list[dict[str, Any]]


class RunFolder:
    def __init__(self, path: Path, manifest: Manifest) -> None:
        self.path, self.manifest = path, manifest

    @classmethod
    def open(cls, path: str | Path) -> Self:
        """Open an existing run."""
        path = Path(path).expanduser()
        try:
            stored = msgspec.json.decode((path / "run.json").read_bytes())
            if stored["format"] > FORMAT:
                problem = f"{path} has format {stored['format']}, and this hbench reads up to {FORMAT}."
                raise InputError(f"{problem} Upgrade hbench.")
            manifest = msgspec.convert(stored, Manifest)
            for file in (PurePosixPath(entry.file) for entry in manifest.entries):
                if file.is_absolute() or ".." in file.parts:
                    raise ValueError(f"{file} lies outside the folder")
            return cls(path, manifest)
        except OSError as error:
            raise InputError(
                f"{path} is no run folder (run.json: {error.strerror}). Check the path."
            ) from None
        except (ValueError, LookupError, TypeError, RecursionError) as error:
            raise InputError(f"{path / 'run.json'} is damaged ({error}). Restore it, or run anew.") from None

    @classmethod
    @contextmanager
    def claim(cls, path: Path) -> Iterator[Self]:
        """Open or begin the run at `path`, and lock it against other processes."""
        from filelock import FileLock, Timeout

        if os.path.exists(path / "run.json"):  # noqa: PTH110 (Path.exists raises on a folder that is closed)
            cls.open(path)  # a folder that cannot be used is left untouched
        lock = FileLock(path / ".lock", blocking=False)
        try:
            path.mkdir(parents=True, exist_ok=True)
            with TemporaryFile(dir=path):  # an old lock file would open in a read-only folder
                lock.acquire()
        except Timeout:
            raise InputError(f"Another hbench is using {path}. Wait for it, or change run_dir.") from None
        except OSError as error:
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"Cannot write in {path}: {cause}. Choose another run_dir.") from None
        try:
            if (path / "run.json").exists():
                yield cls.open(path)
            elif any((path / name).exists() for name in ("predictions", "scores", "summary.json")):
                raise InputError(f"{path} holds results but no run.json. Choose another run_dir.")
            else:
                refuse_others_reports(path, REPORTS)
                yield cls(path, Manifest(versions=dict(_versions())))
        finally:
            lock.release()

    @property
    def entries(self) -> list[Entry]:
        return self.manifest.entries

    def save(self) -> None:
        self.manifest.fingerprint = digest(entry.fingerprint for entry in self.entries)
        stored = msgspec.to_builtins(self.manifest)
        for part in (stored, *stored["entries"]):
            part |= {name: masked(part[name]) for name in _MAY_HOLD_SECRETS if name in part}
        write_atomically(self.path / "run.json", [msgspec.json.format(encode_line(stored)), b"\n"])

    def write_summary(self, summary: dict[str, Any]) -> None:
        self.save()
        write_json(self.path / "summary.json", summary)

    def add_entry(self, entry: Entry) -> Entry:
        """List `entry`, under a file name that no other has."""
        parts = [entry.model, entry.dataset + (f"@{entry.step}" if entry.step else "")]
        safe = (re.sub(r"[^\w.@=+-]+", "_", scrub_unmistakable(part)) for part in parts)
        stem = "/".join(part.strip(".")[:60] or "_" for part in safe)
        taken = {other.file.casefold() for other in self.entries}
        names = (f"{stem}{f'-{number}' if number > 1 else ''}.jsonl" for number in range(1, len(taken) + 2))
        entry.file = next(name for name in names if name.casefold() not in taken)
        self.entries.append(entry)
        return entry

    def predictions_path(self, entry: Entry) -> Path:
        return self.path / "predictions" / entry.file

    def scores_path(self, entry: Entry) -> Path:
        return self.path / "scores" / entry.file

    def predictions(self, entry: Entry) -> Iterator[Prediction]:
        """The entry's predictions, one for each request, read as they are needed."""
        for line in read_lines(self.predictions_path(entry), Prediction, _Line):
            if isinstance(line, _Line):
                yield from (draw.replace(prompt=line.prompt) for draw in line.repeats)
            else:
                yield line

    def write_predictions(self, entry: Entry, predictions: Iterable[Prediction]) -> None:
        """Replace the file. Neighbouring draws of one sample share a line."""
        samples = (list(draws) for _, draws in groupby(predictions, lambda prediction: prediction.id))
        write_atomically(
            self.predictions_path(entry), (encode_line(_sample_line(draws)) for draws in samples)
        )

    def append_predictions(self, entry: Entry, save_every: int = 1) -> Appender:
        # Scores and summaries of fewer predictions would look current.
        scores = map(self.scores_path, [entry, *further_entries(entry).values()])
        for stale in (*scores, *(self.path / name for name in REPORTS)):
            with writing(stale):
                stale.unlink(missing_ok=True)
        return Appender(self.predictions_path(entry), save_every)

    def scores(self, entry: Entry) -> list[Score]:
        """The entry's scores, one for each sample in the dataset's order; none if it is not scored."""
        return list(read_lines(self.scores_path(entry), Score))

    def write_scores(self, entry: Entry, scores: Iterable[Score]) -> None:
        write_atomically(self.scores_path(entry), map(encode_line, scores))

    def set_scores_aside(self, entry: Entry) -> str:
        """Copy the entry's scores, those of further evaluators too, to a new file. Returns its path."""
        number = 1
        while (kept := self.path / "earlier-scores" / str(number) / entry.file).exists():
            number += 1
        for each in (*further_entries(entry).values(), entry):
            if (path := self.scores_path(each)).exists():
                write_atomically(self.path / "earlier-scores" / str(number) / each.file, [path.read_bytes()])
        return kept.relative_to(self.path).as_posix()

    def tools(self, entry: Entry) -> dict[str, list[dict[str, Any]]] | None:
        """The tools that each sample was offered; None if their file is gone."""
        if "tools" not in entry.details.get(WORDING, {}):
            return {}
        offers = list(read_lines(self._tools_path(entry), _Offer))
        return {id: offer.tools for offer in offers for id in offer.ids} if offers else None

    def write_tools(self, entry: Entry, tools: Mapping[str, Sequence[dict[str, Any]]]) -> None:
        offers: dict[str, _Offer] = {}
        for id, own in tools.items():
            offers.setdefault(digest(own), _Offer([], list(own))).ids.append(id)
        write_atomically(self._tools_path(entry), map(encode_line, offers.values()))

    def _tools_path(self, entry: Entry) -> Path:
        return self.path / "tools" / PurePosixPath(entry.details[WORDING]["tools"]).name


def further_entry(entry: Entry, name: str) -> Entry:
    """The entry as a further evaluator scored it, with that one's scores file, metric and figures."""
    own = entry.details.get(FURTHER, {}).get(name, {})
    file = f"{entry.file.removesuffix('.jsonl')}/{re.sub(r'[^A-Za-z0-9_-]', '_', name)}.jsonl"
    figures = msgspec.convert(own.get("figures", []), list[Figure])
    return entry.replace(file=file, metric=own.get("metric"), figures=figures, details={})


def further_entries(entry: Entry) -> dict[str, Entry]:
    return {name: further_entry(entry, name) for name in entry.details.get(FURTHER, {})}


def refuse_others_reports(path: Path, names: Iterable[str], ours: Iterable[str] = ()) -> None:
    """Refuse a folder whose files of these names hbench did not write. A file in `ours` shows that it did."""
    if not any(os.path.exists(path / name) for name in ours):  # noqa: PTH110
        for file in filter(os.path.exists, (path / name for name in names)):
            raise InputError(f"{file} is not hbench's, and would be replaced. Choose another folder.")


def _sample_line(draws: list[Prediction]) -> Prediction:
    if len(draws) == 1:
        return draws[0]
    return _Line(
        id=draws[0].id,
        prompt=draws[0].prompt,
        prediction=[draw.prediction for draw in draws],
        error=next((draw.error for draw in draws if draw.error is not None), None),
        timings=None,
        repeats=[draw.replace(prompt="") for draw in draws],
    )


@cache
def _versions() -> dict[str, str]:
    versions = {"hbench": __version__, "python": sys.version.split()[0]}
    for package in _VERSIONED:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions


def new_folder(prefix: str = "") -> Path:
    """A new run's path under outputs/. The suffix parts two runs that start in one second."""
    return Path("outputs") / f"{prefix}{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"


def config_of(folder: RunFolder, entry: Entry) -> dict[str, Any]:
    """One entry's settings. The stored config is the first job's, with lists of `models` and `datasets`."""
    config = dict(folder.manifest.config)
    models, datasets = (config.pop(name, None) or [{}] for name in ("models", "datasets"))
    width = max(Counter(model for model, _ in {(e.model, e.job) for e in folder.entries}).values())
    model, dataset = divmod(entry.job, width)
    if len(datasets) == len(models) * width:  # the datasets' settings depend on the model
        dataset = entry.job
    return {**config, **models[model % len(models)], **datasets[dataset % len(datasets)]}
