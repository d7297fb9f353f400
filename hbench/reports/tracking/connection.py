"""Finds, makes and opens the MLflow store."""

import logging
import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote, urlsplit

from filelock import FileLock

if TYPE_CHECKING:
    from mlflow import MlflowClient

KEY_TAG = "hbench.id"  # ties a run to its folder
RUNS_VIEW = "workflowType=machine_learning"  # the UI's other workflow is for traces

_SQLITE = "sqlite:///"
_LOCK_TIMEOUT_S = 300
_DEFAULTS = {
    "MLFLOW_ALLOW_FILE_STORE": "true",  # hbench uses a folder store only where the user names one
    # MLflow's own would hold a finished run for minutes when the server is down.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}


def resolve_uri(tracking_uri: str | None) -> str:
    uri = tracking_uri or os.environ.get("MLFLOW_TRACKING_URI") or f"{_SQLITE}outputs/mlflow.db"
    database = database_of(uri)
    return f"{_SQLITE}{database}" if database else uri


def without_login(text: str) -> str:
    return re.sub(r"(?<=://)[^/\s]*@", "", text)


def database_of(uri: str) -> Path | None:
    """The file of a SQLite store."""
    return Path(uri.removeprefix(_SQLITE)).expanduser().resolve() if uri.startswith(_SQLITE) else None


def is_folder(uri: str) -> bool:
    return urlsplit(uri).scheme in ("", "file") and uri != "databricks"


def artifacts_of(database: Path) -> Path:
    return database.parent / "mlartifacts"


@contextmanager
def connect(uri: str) -> Iterator["MlflowClient"]:
    """Open the store. A SQLite one is locked, since two processes that create it at once break it."""
    for name, value in _DEFAULTS.items():
        os.environ.setdefault(name, value)
    from mlflow import MlflowClient

    for name in ("mlflow", "alembic", "urllib3"):
        logging.getLogger(name).setLevel(logging.ERROR)
    if (database := database_of(uri)) is None:
        yield MlflowClient(uri)
        return
    database.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{database}.lock", timeout=_LOCK_TIMEOUT_S):
        if not database.exists():
            _create(database)
        with database.open("r+b") as file:  # MLflow would retry a file it cannot use for minutes
            if file.read(6) not in (b"SQLite", b""):
                raise OSError(f"{database} is no SQLite database")
        client = MlflowClient(uri)
        _follow_a_move(database)
        yield client


def _follow_a_move(database: Path) -> None:
    """Point the store at the artifacts beside it. MLflow keeps absolute paths, and cannot change one."""
    here = artifacts_of(database)
    with closing(sqlite3.connect(database, timeout=_LOCK_TIMEOUT_S)) as store, store:
        ours = store.execute(
            "SELECT experiment_id, artifact_location FROM experiments WHERE artifact_location != ? "
            "AND artifact_location LIKE 'file:%/mlartifacts' AND experiment_id IN "
            "(SELECT experiment_id FROM runs JOIN tags USING (run_uuid) WHERE key = ?)",
            (here.as_uri(), KEY_TAG),
        ).fetchall()
        for experiment, earlier in ours:
            runs = store.execute("SELECT run_uuid FROM runs WHERE experiment_id = ?", (experiment,))
            moved = [(f"{here.as_uri()}/{id}/artifacts", id) for (id,) in runs if (here / id).is_dir()]
            # Else only the database was moved, and its artifacts are where it says.
            if moved or not os.path.exists(unquote(urlsplit(earlier).path)):  # noqa: PTH110
                store.executemany("UPDATE runs SET artifact_uri = ? WHERE run_uuid = ?", moved)
                store.execute(
                    "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?",
                    (here.as_uri(), experiment),
                )


def experiment_id(client: "MlflowClient", name: str) -> str:
    from mlflow.exceptions import MlflowException

    if (experiment := client.get_experiment_by_name(name)) is None:
        database = database_of(client.tracking_uri)
        try:
            kind = {"mlflow.experimentKind": "custom_model_development"}  # or the UI takes it to hold traces
            return client.create_experiment(name, artifacts_of(database).as_uri() if database else None, kind)
        except MlflowException:  # another job may have made it meanwhile
            if (experiment := client.get_experiment_by_name(name)) is None:
                raise
    if experiment.lifecycle_stage != "active":
        raise LookupError(f"its experiment {name!r} is deleted; restore it, or change mlflow.experiment")
    return str(experiment.experiment_id)


def _create(database: Path) -> None:
    """Create the store under another name first, since a kill in mid-migration would break it."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    for stale in database.parent.glob(f".{database.name}.draft*"):
        stale.unlink()
    draft = database.with_name(f".{database.name}.draft{os.urandom(4).hex()}")
    SqlAlchemyStore(f"{_SQLITE}{draft}", str(artifacts_of(database))).engine.dispose()
    draft.replace(database)
