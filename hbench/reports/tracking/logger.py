"""Logs a run folder to MLflow, from a second process where that saves time, and fetches one back."""

import gc
import json
import os
import re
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
    KEY_TAG,
    RUNS_VIEW,
    connect,
    database_of,
    experiment_id,
    is_folder,
    resolve_uri,
    without_login,
)
from hbench.reports.tracking.names import (
    DESCRIPTION_TAG,
    description,
    last_steps,
    run_name,
    users_tags,
)
from hbench.store import RunFolder
from hbench.store.folder import REPORTS, config_of
from hbench.store.jsonl import encode_line

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

_STATUSES = {"finished": "FINISHED", "failed": "FAILED", "interrupted": "KILLED", "running": "KILLED"}
_METRICS_TAG = "hbench.metrics"
_JOB_TAG = "hbench.job"  # the swept values of a sweep's job
# What hbench last wrote, which shows whether the user has since changed it.
_NAME_TAG, _DESCRIBED_TAG = "hbench.name", "hbench.description"
_LONGEST_TAG = 8_000
_MODEL_TAG = "hbench.model"  # on the run of one model out of several
_PARENT_TAG = "mlflow.parentRunId"
_TABLE = "samples.json"
_TABLE_COLUMNS = ["model", "dataset", "step", "id", "outcome", "score", "answer", "gold", "prompt", "reply"]
# The UI reads the whole table into the page. The full text is in predictions/.
_TABLE_ROWS = 20_000
_TABLE_CHARACTERS = 400
_COMPARED = ("run.json", "summary.json", "predictions", "scores", "tools")


@dataclass(kw_only=True)
class _Content:
    """What one MLflow run should hold."""

    key: str
    name: str
    description: str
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
        with self._connect() as client:
            return self._log(client, folder, self.parent_run_id, await_report)

    def start_parent(self, path: str | Path) -> str | None:
        """The run that the jobs of the sweep in this folder go under, also when it is resumed."""
        if not self.enabled:
            return None
        with _forgiving("The sweep goes on without a parent run."), self._connect() as client:
            experiment, key = (
                experiment_id(client, self.experiment),
                f"sweep/{digest([Path(path).resolve()])}",
            )
            if run := _find(client, experiment, key):
                return str(run.info.run_id)
            jobs = [RunFolder.open(each.parent) for each in Path(path).glob("*/run.json")]
            for job in jobs:  # the sweep's folder may have moved
                child = _find(client, experiment, job.manifest.id)
                if child and (parent := child.data.tags.get(_PARENT_TAG)) and _is_active(client, parent):
                    return str(parent)
            started_ms, name = min(map(_started_ms, jobs), default=None), f"sweep {Path(path).name}"
            return str(client.create_run(experiment, started_ms, {KEY_TAG: key}, name).info.run_id)
        return None

    def end_parent(self, run_id: str, path: Path, status: str) -> None:
        """Describe the sweep whose summary is written, and log the jobs that are new or have changed."""
        with _forgiving("The sweep's results are safe."), self._connect() as client:
            from mlflow.entities import Metric, RunTag

            summary, parent = json.loads((path / "summary.json").read_bytes()), client.get_run(run_id)
            jobs = [job for job in summary["jobs"] if (path / job["folder"] / "summary.json").exists()]
            folders = [RunFolder.open(path / job["folder"]) for job in jobs]
            ends_ms = [parent.info.start_time]
            for job, folder in zip(jobs, folders, strict=True):
                child = _find(client, parent.info.experiment_id, folder.manifest.id)
                if not (child or folder.entries):
                    continue
                if child is None or (folder.entries and _is_outdated(client, child, folder)):
                    child = client.get_run(self._log(client, folder, run_id, lambda: None))
                client.set_tag(child.info.run_id, _JOB_TAG, job["job"])
                client.set_tag(child.info.run_id, _PARENT_TAG, run_id)
                client.update_run(child.info.run_id, name=_name_of(folder, job["job"]))
                ends_ms.append(child.info.end_time or 0)
            swept = dict.fromkeys(re.findall(r"(?:^| )([\w.@/]+)=", " ".join(job["job"] for job in jobs)))
            unnamed = f"sweep of {', '.join(swept)} ({path.name})" if swept else f"sweep {path.name}"
            one_name = len({folder.manifest.name for folder in folders}) < 2
            client.update_run(run_id, name=run_name(summary.get("name") if one_name else None, None, unnamed))
            command = summary.get("command", [])
            tags = _tags(path, command, folders[0].manifest.tags if folders else [])
            tags[DESCRIPTION_TAG] = description(summary, command)
            figures = _as_stored(client, names.spread(summary))
            client.log_batch(
                run_id,
                metrics=[
                    Metric(name, value, int(1e3 * time()), 0)
                    for (name, _), value in figures.items()
                    if parent.data.metrics.get(name) != value
                ],
                tags=[RunTag(name, value[:_LONGEST_TAG]) for name, value in tags.items()],
            )
            _upload_reports(client, run_id, path)
            client.set_terminated(run_id, _STATUSES[status], max(ends_ms))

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
                _search(client, experiment.experiment_id, f"tags.`{KEY_TAG}` LIKE '%'") if experiment else []
            )
            ids = [run.info.run_id for run in runs if run.info.run_id.startswith(start)]
        if len(ids) > 1:
            raise InputError(f"{start} starts the ids of {len(ids)} MLflow runs. Give more of it.")
        return ids[0] if ids else None

    def how_to_view(self) -> str:
        uri = resolve_uri(self.tracking_uri)
        if uri.startswith("http"):
            return f"see it at {without_login(uri).rstrip('/')}/#/experiments?{RUNS_VIEW}"
        if not self.tracking_uri or without_login(uri) != uri:
            return "see it with: hbench ui"
        return f"see it with: {shlex.join(['hbench', 'ui', '--tracking-uri', uri])}"

    def _connect(self) -> AbstractContextManager["MlflowClient"]:
        return connect(resolve_uri(self.tracking_uri))

    def _log(
        self,
        client: "MlflowClient",
        folder: RunFolder,
        parent: str | None,
        await_report: Callable[[], object],
    ) -> str:
        summary = json.loads((folder.path / "summary.json").read_bytes())
        experiment, (models, _) = experiment_id(client, self.experiment), names_in(folder.entries)
        earlier = _find(client, experiment, folder.manifest.id)
        whole = _content(folder, summary, None)
        kept = {_PARENT_TAG: parent, _JOB_TAG: folder.path.name} if parent else {}
        if earlier:
            kept |= {
                name: text for name, text in earlier.data.tags.items() if name in (_PARENT_TAG, _JOB_TAG)
            }
        whole.tags |= kept | ({_PARENT_TAG: parent} if parent else {})
        if _PARENT_TAG in whole.tags:
            whole.name = _name_of(folder, whole.tags.get(_JOB_TAG, folder.path.name))
        run_id = _write(client, experiment, folder, whole, earlier)
        logged = {run_id: whole}
        for model in models if len(models) > 1 else []:
            part = _content(folder, summary, model)
            part.tags |= {_PARENT_TAG: run_id, _MODEL_TAG: model}
            if _PARENT_TAG in whole.tags:
                part.name = run_name(whole.name, model, "")
            logged[_write(client, experiment, folder, part, _find(client, experiment, part.key))] = part
        if len(models) > 1:  # a model that has a new label has a new run
            for run in list(_search(client, experiment, f"tags.`{KEY_TAG}` LIKE '{whole.key}/%'")):
                if run.info.run_id not in logged:
                    client.delete_run(run.info.run_id)
        for each, content in logged.items():
            _upload_samples(client, each, folder, content.entries)
        await_report()
        for each, content in logged.items():
            _upload_reports(client, each, folder.path)
            client.set_terminated(each, _STATUSES[folder.manifest.status], _ended_ms(folder, content.entries))
        return run_id


def _is_outdated(client: "MlflowClient", run: "Run", folder: RunFolder) -> bool:
    """Whether the folder's figures changed while MLflow was down or switched off."""
    summary = json.loads((folder.path / "summary.json").read_bytes())
    metrics = _as_stored(client, _content(folder, summary, None).metrics)
    return bool(run.data.tags.get(_METRICS_TAG) != digest(sorted(metrics.items())))


def _write(
    client: "MlflowClient", experiment: str, folder: RunFolder, content: _Content, earlier: "Run | None"
) -> str:
    """Add to the folder's MLflow run. MLflow cannot take a value back, so a change makes a linked run."""
    from mlflow.entities import Dataset, DatasetInput, Metric, Param, RunTag

    content.metrics = _as_stored(client, content.metrics)
    metrics_digest = {_METRICS_TAG: digest(sorted(content.metrics.items()))}
    if earlier and _only_gains(client, earlier, content, metrics_digest):
        run = earlier
        # A name that was given in the UI stays until hbench's own changes.
        if run.data.tags.get(_NAME_TAG) != content.name:
            client.update_run(run.info.run_id, name=content.name)
        for name in users_tags(run.data.tags.get("hbench.tags", "").split(", ")).keys() - content.tags.keys():
            if name in run.data.tags:
                client.delete_tag(run.info.run_id, name)
    else:
        run = client.create_run(experiment, _started_ms(folder), {KEY_TAG: content.key}, content.name)
        if earlier:
            client.set_tag(run.info.run_id, "hbench.replaces", earlier.info.run_id)
            client.set_tag(earlier.info.run_id, "hbench.replaced_by", run.info.run_id)
            client.delete_run(earlier.info.run_id)  # it stays, with its files, among the UI's deleted runs
    described = earlier.data.tags.get(DESCRIPTION_TAG) if earlier else None
    tags = (
        content.tags
        | metrics_digest
        | {_NAME_TAG: content.name, _DESCRIBED_TAG: digest([content.description])}
    )
    if earlier and described and digest([described]) != earlier.data.tags.get(_DESCRIBED_TAG):
        tags[DESCRIPTION_TAG] = described  # the user's own
    else:
        tags[DESCRIPTION_TAG] = content.description
    run_id, now_ms = str(run.info.run_id), int(1e3 * time())
    client.log_batch(
        run_id,
        metrics=[
            Metric(name, value, now_ms, step)
            for (name, step), value in content.metrics.items()
            if name not in run.data.metrics
        ],
        params=[Param(name, value) for name, value in content.parameters.items()],
        tags=[RunTag(name, value[:_LONGEST_TAG]) for name, value in tags.items()],
    )
    if not (run.inputs and run.inputs.dataset_inputs):
        source = json.dumps({"tags": {}})
        data = {(entry.dataset, digest(_data_of(entry))) for entry in content.entries}
        inputs = [DatasetInput(Dataset(name[:500], key, "code", source)) for name, key in sorted(data)]
        client.log_inputs(run_id, inputs)
    return run_id


def _content(folder: RunFolder, summary: dict[str, Any], model: str | None) -> _Content:
    """What to log of the whole run, or of one `model` among its several."""
    manifest, entries = folder.manifest, [each for each in folder.entries if model in (None, each.model)]
    models, config = {entry.model for entry in entries}, manifest.config
    if len(models) == 1 and config.get("models"):
        config = config_of(folder, entries[0]) | {"models": None, "datasets": config.get("datasets")}
    steps = last_steps(entries) if len(models) == 1 else ""
    unnamed = " on ".join(", ".join(each) for each in names_in(entries))
    content = _Content(
        key=f"{manifest.id}/{digest([model])}" if model else manifest.id,
        name=run_name(manifest.name, manifest.name and model, unnamed + (steps and f" (columns: {steps})")),
        description=description(summary, manifest.command, steps, model)[:_LONGEST_TAG],
        parameters=names.parameters(config, entries),
        entries=entries,
        tags=_tags(folder.path, manifest.command, manifest.tags),
    )
    kinds = {row["kind"] for row in summary.get("warnings", []) if row["model"] in models}
    content.tags["hbench.warnings"] = ", ".join(sorted(kinds)) or "none"
    content.tags |= {"hbench.step_in_columns": steps} if steps else {}
    # Part of a run would be sorted among whole ones as if it were one.
    if all(entry.finished for entry in entries):
        content.metrics = names.metrics(summary, entries) if len(models) == 1 else names.spread(summary)
    return content


def _name_of(job: RunFolder, label: str) -> str:
    name = job.manifest.name
    return run_name(None if f"name={name}" in label else name, label, "")


def _tags(path: Path, command: Sequence[str], of_user: Sequence[str]) -> dict[str, str]:
    return users_tags(of_user) | {
        "hbench.run_dir": str(path.resolve()),
        "hbench.command": scrub(shlex.join(command)),
        "mlflow.source.name": "hbench",
    }


def _as_stored(client: "MlflowClient", metrics: names.Metrics) -> names.Metrics:
    if is_folder(client.tracking_uri):  # where a metric is a file, so `a/b` and `a/b/c` cannot both be
        return {(name.replace("/", "."), step): value for (name, step), value in metrics.items()}
    return metrics


def _started_ms(folder: RunFolder) -> int:
    return int(1e3 * datetime.fromisoformat(folder.manifest.created).timestamp())


def _ended_ms(folder: RunFolder, entries: Sequence[Entry]) -> int:
    """When the last reply came. That is read from the folder, so logging later does not stretch the run."""
    ends_s = [start_s for entry in entries for start_s in entry.started_s]
    latest_s = max(ends_s, default=0.0)
    # A load step may be large, and ends before the next begins.
    for entry in (each for each in entries if not each.load_run or latest_s in each.started_s):
        for prediction in folder.predictions(entry):
            timed = filter(None, [prediction.timings, *(turn.timings for turn in prediction.turns)])
            ends_s += (timings.sent_s + timings.e2e_ms / 1e3 for timings in timed)
    return max(_started_ms(folder), int(1e3 * max(ends_s, default=0.0)))


def _data_of(entry: Entry) -> list[Any]:
    return [entry.fingerprint.get(name) for name in ("dataset.version", "data", "answers")]


def _search(client: "MlflowClient", experiment: str, condition: str) -> Iterator["Run"]:
    page = client.search_runs([experiment], condition)
    yield from page
    while page.token:
        page = client.search_runs([experiment], condition, page_token=page.token)
        yield from page


def _find(client: "MlflowClient", experiment: str, key: str) -> "Run | None":
    runs = client.search_runs([experiment], f"tags.`{KEY_TAG}` = '{key}'")
    return next((run for run in runs if "hbench.replaced_by" not in run.data.tags), None)


def _is_active(client: "MlflowClient", run_id: str) -> bool:
    return bool(client.get_run(run_id).info.lifecycle_stage == "active")


def _only_gains(
    client: "MlflowClient", run: "Run", content: _Content, metrics_digest: dict[str, str]
) -> bool:
    if any(content.parameters.get(name) != value for name, value in run.data.params.items()):
        return False
    if metrics_digest.items() <= run.data.tags.items():
        return True
    latest = {name: value for (name, _), value in sorted(content.metrics.items())}
    if any(latest.get(name) != value for name, value in run.data.metrics.items()):
        return False
    if not any(entry.step for entry in content.entries):
        return True
    curves: dict[str, dict[int, float]] = {}
    for (name, step), value in content.metrics.items():
        curves.setdefault(name, {})[step] = value
    return all(
        {each.step: each.value for each in client.get_metric_history(run.info.run_id, name)} == curves[name]
        for name in run.data.metrics
    )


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


def _upload_samples(client: "MlflowClient", run_id: str, folder: RunFolder, entries: Sequence[Entry]) -> None:
    others = {Path(each.file).parts[0] for each in folder.entries} - {
        Path(each.file).parts[0] for each in entries
    }
    for name in ("predictions", "scores", "tools"):
        for file in (folder.path / name).rglob("*.json*"):
            if file.relative_to(folder.path / name).parts[0] in others:
                continue
            client.log_artifact(run_id, str(file), file.parent.relative_to(folder.path).as_posix())
    if rows := list(islice(_table_rows(folder, entries), _TABLE_ROWS)):
        # `log_table` writes the same, but it needs pandas, and appends when a run is logged again.
        with TemporaryDirectory() as scratch:
            table = Path(scratch, _TABLE)
            table.write_bytes(encode_line({"columns": _TABLE_COLUMNS, "data": rows}))
            client.log_artifact(run_id, str(table))
        client.set_tag(run_id, "mlflow.loggedArtifacts", json.dumps([{"path": _TABLE, "type": "table"}]))


def download(client: "MlflowClient", run_id: str, into: Path) -> RunFolder:
    tags = client.get_run(run_id).data.tags
    # In a store of format 1, one model's run has no files of its own.
    holder = tags[_PARENT_TAG] if _MODEL_TAG in tags and not client.list_artifacts(run_id) else run_id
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


def _table_rows(folder: RunFolder, entries: Sequence[Entry]) -> Iterator[list[Any]]:
    for entry in entries:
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
