"""Logs a run folder to MLflow, from a second process where that saves time, and fetches one back."""

import gc
import json
import os
import shlex
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import asdict, dataclass, field
from datetime import datetime
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from time import time
from typing import TYPE_CHECKING, Any

from hbench._process import python_command
from hbench._secrets import scrub
from hbench._settings import digest
from hbench._text import clipped, first_line, one_line, plain_text, prompt_text
from hbench.errors import HbenchError, InputError
from hbench.records import Entry, names_in
from hbench.reports.tracking import names
from hbench.reports.tracking.connection import (
    connect,
    database_of,
    experiment_id,
    is_folder,
    resolve_uri,
    without_login,
)
from hbench.store import RunFolder
from hbench.store.folder import REPORTS, config_of
from hbench.store.jsonl import encode_line

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

_STATUSES = {"finished": "FINISHED", "failed": "FAILED", "interrupted": "KILLED", "running": "KILLED"}
_KEY_TAG = "hbench.id"

_MODEL_TAG = "hbench.model"  # on the run of one model out of several; the files are with its parent
_PARENT_TAG = "mlflow.parentRunId"
_TABLE = "samples.json"
_TABLE_COLUMNS = ["model", "dataset", "step", "id", "outcome", "score", "answer", "gold", "prompt", "reply"]
# The UI reads the whole table into the page. The full text is in predictions/.
_TABLE_ROWS = 20_000
_TABLE_CHARACTERS = 400
_COMPARED = ("run.json", "summary.json", "predictions", "scores")


@dataclass(kw_only=True)
class _Content:
    """What one MLflow run should hold."""

    key: str
    name: str
    parameters: dict[str, str]
    entries: Sequence[Entry]
    metrics: names.Metrics = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)


@dataclass(kw_only=True)
class MlflowLogger:
    enabled: bool = True
    tracking_uri: str | None = None
    experiment: str = "hbench"
    parent_run_id: str | None = None  # a sweep's

    def log(self, folder: RunFolder, await_report: Callable[[], object] = lambda: None) -> str:
        """Log a run whose summary is written, and return its id. Logging again adds only what is new."""
        summary = json.loads((folder.path / "summary.json").read_bytes())
        with self._connect() as client:
            models, _ = names_in(folder.entries)
            whole = _content(folder, summary, folder.entries)
            if self.parent_run_id:
                whole.tags[_PARENT_TAG] = self.parent_run_id
            run_ids = [self._write(client, folder, whole)]
            for model in models if len(models) > 1 else []:
                part = _content(folder, summary, [entry for entry in folder.entries if entry.model == model])
                part.key += f"/{digest([model])}"
                part.tags |= {_PARENT_TAG: run_ids[0], _MODEL_TAG: model}
                run_ids.append(self._write(client, folder, part))
            _upload_samples(client, run_ids[0], folder)
            await_report()
            _upload_reports(client, run_ids[0], folder.path)
            for run_id in run_ids:
                client.set_terminated(run_id, _STATUSES[folder.manifest.status])
            return run_ids[0]

    def start_parent(self, path: str | Path) -> str | None:
        """The run that the jobs of the sweep in this folder go under, also when it is resumed."""
        if not self.enabled:
            return None
        with _forgiving("The sweep goes on without a parent run."), self._connect() as client:
            experiment, name = experiment_id(client, self.experiment), f"sweep {Path(path).name}"
            key = f"sweep/{digest([Path(path).resolve()])}"
            run = _find(client, experiment, key) or client.create_run(experiment, None, {_KEY_TAG: key}, name)
            return str(run.info.run_id)
        return None

    def end_parent(self, run_id: str, path: Path, status: str) -> None:
        with _forgiving("The sweep's results are safe."), self._connect() as client:
            _upload_reports(client, run_id, path)
            client.set_terminated(run_id, _STATUSES[status])

    def fetch(self, run_id: str, into: Path) -> RunFolder:
        """A copy of a logged run's folder."""
        uri = resolve_uri(self.tracking_uri)
        remedy = "Check the id, or name the store with MLFLOW_TRACKING_URI."
        if (database := database_of(uri)) and not database.exists():
            raise InputError(f"{run_id} is no folder, and there is no MLflow store at {database}. {remedy}")
        try:
            with self._connect() as client:
                return download(client, run_id, into)
        except HbenchError:
            raise
        except Exception as error:
            raise InputError(f"Cannot read MLflow run {run_id} ({_brief(str(error))}). {remedy}") from None

    def id_starting(self, start: str) -> str | None:
        """The id of the logged run that starts so, if there is one."""
        if (database := database_of(resolve_uri(self.tracking_uri))) and not database.exists():
            return None
        ids: list[str] = []
        with suppress(Exception), self._connect() as client:  # then the user is told that no run has this id
            experiment = client.get_experiment_by_name(self.experiment)
            runs = (
                _search(client, experiment.experiment_id, f"tags.`{_KEY_TAG}` LIKE '%'") if experiment else []
            )
            ids = [run.info.run_id for run in runs if run.info.run_id.startswith(start)]
        if len(ids) > 1:
            raise InputError(f"{start} starts the ids of {len(ids)} MLflow runs. Give more of it.")
        return ids[0] if ids else None

    def how_to_view(self) -> str:
        uri = resolve_uri(self.tracking_uri)
        if uri.startswith("http"):
            return f"see it at {without_login(uri)}"
        if not self.tracking_uri or without_login(uri) != uri:
            return "see it with: hbench ui"
        return f"see it with: {shlex.join(['hbench', 'ui', '--tracking-uri', uri])}"

    def _connect(self) -> AbstractContextManager["MlflowClient"]:
        return connect(resolve_uri(self.tracking_uri))

    def _write(self, client: "MlflowClient", folder: RunFolder, content: _Content) -> str:
        """Add to the folder's MLflow run. MLflow cannot take a value back, so a change makes a linked run."""
        from mlflow.entities import Dataset, DatasetInput, Metric, Param, RunTag

        experiment = experiment_id(client, self.experiment)
        earlier = _find(client, experiment, content.key)
        if is_folder(client.tracking_uri):  # where a metric is a file, so `a/b` and `a/b/c` cannot both be
            content.metrics = {
                (name.replace("/", "."), step): v for (name, step), v in content.metrics.items()
            }
        metrics_digest = {"hbench.metrics": digest(sorted(content.metrics.items()))}
        if earlier and _only_gains(earlier, content, metrics_digest):
            run = earlier
        else:
            kept = {_PARENT_TAG: earlier.data.tags.get(_PARENT_TAG)} if earlier else {}
            tags = {_KEY_TAG: content.key} | {name: value for name, value in kept.items() if value}
            started_ms = int(1e3 * datetime.fromisoformat(folder.manifest.created).timestamp())
            run = client.create_run(experiment, started_ms, tags, content.name)
            if earlier:
                client.set_tag(run.info.run_id, "hbench.replaces", earlier.info.run_id)
                client.set_tag(earlier.info.run_id, "hbench.replaced_by", run.info.run_id)
        run_id, now_ms = str(run.info.run_id), int(1e3 * time())
        client.log_batch(
            run_id,
            metrics=[
                Metric(name, value, now_ms, step)
                for (name, step), value in content.metrics.items()
                if name not in run.data.metrics
            ],
            params=[Param(name, value) for name, value in content.parameters.items()],
            tags=[RunTag(name, value[:8_000]) for name, value in (content.tags | metrics_digest).items()],
        )
        if not (run.inputs and run.inputs.dataset_inputs):
            source = json.dumps({"tags": {}})
            data = {(entry.dataset, digest(_data_of(entry))) for entry in content.entries}
            inputs = [DatasetInput(Dataset(name[:500], key, "code", source)) for name, key in sorted(data)]
            client.log_inputs(run_id, inputs)
        return run_id


def _content(folder: RunFolder, summary: dict[str, Any], entries: Sequence[Entry]) -> _Content:
    manifest = folder.manifest
    lone_model = len({entry.model for entry in entries}) == 1
    config = manifest.config
    if lone_model and config.get("models"):
        config = config_of(folder, entries[0]) | {"models": None, "datasets": config.get("datasets")}
    parameters = names.parameters(config, entries)
    content = _Content(
        key=manifest.id,
        name=f"{parameters['model']} on {parameters['dataset']}"[:200],
        parameters=parameters,
        entries=entries,
        tags={
            "hbench.run_dir": str(folder.path.resolve()),
            "hbench.command": scrub(shlex.join(manifest.command)),
            "mlflow.source.name": "hbench",
        },
    )
    models = {entry.model for entry in entries}
    kinds = {row["kind"] for row in summary.get("warnings", []) if row["model"] in models}
    content.tags["hbench.warnings"] = ", ".join(sorted(kinds)) or "none"
    # Part of a run would be sorted among whole ones as if it were one.
    if lone_model and all(entry.finished for entry in entries):
        content.metrics = names.metrics(summary, entries)
    return content


def _data_of(entry: Entry) -> list[Any]:
    return [entry.fingerprint.get(name) for name in ("dataset.version", "data", "answers")]


def _search(client: "MlflowClient", experiment: str, condition: str) -> Iterator["Run"]:
    page = client.search_runs([experiment], condition)
    yield from page
    while page.token:
        page = client.search_runs([experiment], condition, page_token=page.token)
        yield from page


def _find(client: "MlflowClient", experiment: str, key: str) -> "Run | None":
    runs = client.search_runs([experiment], f"tags.`{_KEY_TAG}` = '{key}'")
    return next((run for run in runs if "hbench.replaced_by" not in run.data.tags), None)


def _only_gains(run: "Run", content: _Content, metrics_digest: dict[str, str]) -> bool:
    if any(content.parameters.get(name) != value for name, value in run.data.params.items()):
        return False
    if metrics_digest.items() <= run.data.tags.items():
        return True
    latest = {name: value for (name, _), value in sorted(content.metrics.items())}
    stepped = any(entry.step for entry in content.entries)  # then earlier steps may differ unseen
    return all(not stepped and latest.get(name) == value for name, value in run.data.metrics.items())


def warn_unlogged(cause: str, path: Path) -> None:
    later = shlex.join(["hbench", "mode=viz", f"run_dir={path}"])
    _warn(cause, f"The results are safe; log them later with: {later}")


@contextmanager
def _forgiving(consolation: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        _warn(str(error), consolation)


def _warn(cause: str, consolation: str) -> None:
    print(f"Warning: could not log to MLflow ({_brief(cause)}). {consolation}", file=sys.stderr)


def _brief(cause: str) -> str:
    return one_line(without_login(scrub(first_line(cause))))[:200]


def _upload_reports(client: "MlflowClient", run_id: str, path: Path) -> None:
    for file in filter(Path.exists, (path / name for name in (*REPORTS, "run.json"))):
        client.log_artifact(run_id, str(file))


def _upload_samples(client: "MlflowClient", run_id: str, folder: RunFolder) -> None:
    for name in ("predictions", "scores"):
        for file in (folder.path / name).rglob("*.json*"):
            client.log_artifact(run_id, str(file), file.parent.relative_to(folder.path).as_posix())
    if rows := list(islice(_table_rows(folder), _TABLE_ROWS)):
        # `log_table` writes the same, but it needs pandas, and appends when a run is logged again.
        with TemporaryDirectory() as scratch:
            table = Path(scratch, _TABLE)
            table.write_bytes(encode_line({"columns": _TABLE_COLUMNS, "data": rows}))
            client.log_artifact(run_id, str(table))
        client.set_tag(run_id, "mlflow.loggedArtifacts", json.dumps([{"path": _TABLE, "type": "table"}]))


def download(client: "MlflowClient", run_id: str, into: Path) -> RunFolder:
    tags = client.get_run(run_id).data.tags
    holder = tags[_PARENT_TAG] if _MODEL_TAG in tags else run_id
    names = [artifact.path for artifact in client.list_artifacts(holder) if artifact.path in _COMPARED]
    if "run.json" not in names:
        raise InputError(f"MLflow run {run_id} holds no hbench run. For a sweep, give its child runs.")
    into.mkdir(parents=True, exist_ok=True)
    for name in names:
        client.download_artifacts(holder, name, str(into))
    folder = RunFolder.open(into)
    if _MODEL_TAG in tags:
        folder.manifest.entries = [entry for entry in folder.entries if entry.model == tags[_MODEL_TAG]]
    return folder


def _table_rows(folder: RunFolder) -> Iterator[list[Any]]:
    for entry in folder.entries:
        if not (scores := folder.scores(entry)[:_TABLE_ROWS]):
            continue
        texts: dict[str, tuple[str, str]] = {score.id: ("", "") for score in scores}
        for prediction in folder.predictions(entry):
            if texts.get(prediction.id) == ("", ""):
                prompt, reply = prompt_text(prediction.prompt), prediction.error or prediction.text
                texts[prediction.id] = clipped(prompt, _TABLE_CHARACTERS), clipped(reply, _TABLE_CHARACTERS)
        for score in scores:
            answer, gold = (clipped(plain_text(v), _TABLE_CHARACTERS) for v in (score.answer, score.gold))
            place = [entry.model, entry.dataset, entry.step or "", score.id]
            yield [*place, score.outcome, score.score, answer, gold, *texts[score.id]]


class BackgroundLogger:
    """Logs from a second process, which spends MLflow's seconds of start-up while this one scores."""

    def __init__(self, logger: MlflowLogger) -> None:
        self._logger = logger
        self._process: subprocess.Popen[str] | None = None

    def start(self) -> None:
        """Start the second process. Call it once nothing more is being timed."""
        imported = "mlflow" in sys.modules  # as in a sweep, which has paid for it already
        if not (self._process or imported):
            with suppress(OSError):  # then `wait` logs from here
                self._process = subprocess.Popen(
                    python_command(_serve),
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    text=True,
                    start_new_session=True,  # a run that Ctrl-C stops is still to be logged
                )
                print(json.dumps(asdict(self._logger)), file=self._process.stdin, flush=True)

    def submit(self, folder: RunFolder) -> None:
        """Begin to log a folder whose summary is written, while this process draws the report."""
        if self._process and folder.entries:
            with suppress(OSError):  # `wait` reports a process that has ended
                print(json.dumps(str(folder.path)), file=self._process.stdin, flush=True)

    def wait(self, folder: RunFolder) -> str | None:
        """Finish logging, now that the report is written. Returns where to find the run, if it was logged."""
        if not folder.entries:
            return None
        if self._process:
            said, _ = self._process.communicate("\n")
            try:
                outcome = json.loads(said.splitlines()[-1])
            except (ValueError, IndexError):
                outcome = {"error": f"its process ended with status {self._process.returncode}"}
        else:
            outcome = _attempt(self._logger, folder.path, lambda: None)
        if "error" in outcome:
            warn_unlogged(outcome["error"], folder.path)
            return None
        return f"{outcome['run_id']} ({self._logger.how_to_view()})"

    def close(self) -> None:
        if self._process:
            with self._process, suppress(OSError):
                self._process.kill()


def _attempt(logger: MlflowLogger, path: Path, await_report: Callable[[], object]) -> dict[str, str]:
    try:
        return {"run_id": logger.log(RunFolder.open(path), await_report)}
    except Exception as error:
        return {"error": str(error) or type(error).__name__}


def _serve() -> None:
    gc.disable()  # collecting during MLflow's import only slows it
    logger = MlflowLogger(**json.loads(sys.stdin.readline()))
    with suppress(Exception), connect(resolve_uri(logger.tracking_uri)):  # logging meets any fault again
        pass
    if path := sys.stdin.readline():
        outcome = _attempt(logger, Path(json.loads(path)), sys.stdin.readline)
        print(f"\n{json.dumps(outcome)}", flush=True)
    os._exit(0)  # unloading MLflow takes half a second
