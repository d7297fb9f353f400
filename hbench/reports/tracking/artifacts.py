"""A run folder to MLflow's artifacts, and back."""

import json
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from hbench.errors import InputError
from hbench.reports.text import clipped, plain_text, prompt_text
from hbench.store import RunFolder
from hbench.store.folder import REPORTS
from hbench.store.jsonl import encode_line

if TYPE_CHECKING:
    from mlflow import MlflowClient

MODEL_TAG = "hbench.model"  # on the run of one model out of several; the files are with its parent
PARENT_TAG = "mlflow.parentRunId"
_TABLE = "samples.json"
_TABLE_COLUMNS = ["model", "dataset", "step", "id", "outcome", "score", "answer", "gold", "prompt", "reply"]
# The UI reads the whole table into the page. The full text is in predictions/.
_TABLE_ROWS = 20_000
_TABLE_CHARACTERS = 400
_COMPARED = ("run.json", "summary.json", "predictions", "scores")


def upload_reports(client: "MlflowClient", run_id: str, path: Path) -> None:
    for file in filter(Path.exists, (path / name for name in (*REPORTS, "run.json"))):
        client.log_artifact(run_id, str(file))


def upload_samples(client: "MlflowClient", run_id: str, folder: RunFolder) -> None:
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
    holder = tags[PARENT_TAG] if MODEL_TAG in tags else run_id
    names = [artifact.path for artifact in client.list_artifacts(holder) if artifact.path in _COMPARED]
    if "run.json" not in names:
        raise InputError(f"MLflow run {run_id} holds no hbench run. For a sweep, give its child runs.")
    into.mkdir(parents=True, exist_ok=True)
    for name in names:
        client.download_artifacts(holder, name, str(into))
    folder = RunFolder.open(into)
    if MODEL_TAG in tags:
        folder.manifest.entries = [entry for entry in folder.entries if entry.model == tags[MODEL_TAG]]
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
