"""Puts the reply cache between a run and its runner. A load run goes round it."""

import os
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

from hbench._settings import overrides
from hbench.errors import InputError
from hbench.experiment.infer import OLDEST_HIT, InferenceTask
from hbench.experiment.job import Job
from hbench.inferencers import GenInferencer, PPLInferencer
from hbench.loadgen.run import LoadRun
from hbench.models import ApiModel, Replay
from hbench.models.cache import CacheUse, ReplyCache, Shelf, file_stamps
from hbench.records import Emit, Note, Prediction, Reply
from hbench.runners import Runner, Shard
from hbench.runners.base import TaskNotes
from hbench.servers import Server

_Keys = dict[tuple[str, int], str | None]  # of the cache, by those of the requests


def cache_folder() -> Path:
    """Where replies are kept. Raises `InputError` if none could be."""
    path = Path(os.environ.get("HBENCH_CACHE") or "outputs/cache").expanduser().absolute()
    try:
        path.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=path).close()
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(
            f"Cannot keep a cache in {path}: {cause}. Set HBENCH_CACHE to another folder."
        ) from None
    return path


@dataclass(kw_only=True)
class CachingRunner(Runner):
    """Answers what it can from the cache, and has `inner` run the rest."""

    inner: Runner
    path: Path
    refresh: bool
    jobs: Sequence[Job]
    server: Server | None

    def run(self, shards: Sequence[Shard], emit: Callable[[Shard, Any], None]) -> None:
        cache = ReplyCache(self.path, self.jobs[0].seed if self.jobs else 0, self.refresh, self._started())
        left, awaited = [], dict[str, tuple[Shelf, _Keys]]()
        for shard in shards:
            task = shard.work
            if not (isinstance(task, InferenceTask) and _is_one_call(task)):
                task.cache = task.cache or CacheUse(cache)
                left.append(shard)
                continue
            # Hits are found here, so that they wait for no load's pace, no worker and no model's weights.
            shelf, misses, keys = Shelf(cache, task.model), [], _Keys()
            for request in shard.items:
                key = shelf.key(request, task.inferencer.identity())
                if reply := shelf.get(key):
                    emit(shard, Prediction.of(request, reply))
                else:
                    misses.append(request)
                    keys[request.key] = key
            if shelf.hits:
                saved = datetime.fromtimestamp(shelf.oldest_s).date()
                emit(shard, TaskNotes("cache hits", [Note(f"{OLDEST_HIT} {saved}.")]))
            task.count -= shelf.hits
            awaited[shard.entry] = shelf, keys
            left += [replace(shard, items=misses)] if misses else []

        def keep(shard: Shard, record: Any) -> None:
            if isinstance(record, Prediction) and shard.entry in awaited:
                shelf, keys = awaited[shard.entry]
                shelf.put(keys.get(record.key), _reply_of(record))
                if faults := shelf.faults():
                    emit(shard, TaskNotes("cache faults", faults))
            emit(shard, record)

        if left:
            self.inner.run(left, keep)

    def check(self) -> None:
        self.inner.check()

    def measure(self, load_run: LoadRun, emit: Emit) -> None:
        self.inner.measure(load_run, emit)

    def close(self) -> None:
        self.inner.close()

    def _started(self) -> dict[str, Any]:
        """The run's own server is known by its settings and files, since its port is new at each start."""
        if self.server is None:
            return {}
        program, *words = self.server.command_line(self.server.usual_port)
        search_path = self.server.environment(self.server.usual_port, None).get("PATH")
        named = [
            shutil.which(program, path=search_path),
            self.server.model,
            *self.server.env.values(),
            *words,
        ]
        identity = [self.server.identity(), file_stamps(named)]
        return {job.model.url: identity for job in self.jobs if isinstance(job.model, ApiModel)}


def _is_one_call(task: InferenceTask) -> bool:
    """Whether each prediction is the model's reply to its request, with no plug-in's work between them."""
    inferencer = task.inferencer
    if isinstance(task.model, Replay):
        return False
    if isinstance(inferencer, GenInferencer):
        return not overrides(inferencer, GenInferencer, "answer", "do_request", "batch_inference", "run")
    return type(inferencer) is PPLInferencer


def _reply_of(prediction: Prediction) -> Reply:
    shared = set(Reply.__struct_fields__) & set(Prediction.__struct_fields__)
    return Reply(text=prediction.text, **{name: getattr(prediction, name) for name in shared - {"text"}})
