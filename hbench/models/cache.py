"""The reply cache: replies kept between runs, under the model's identity and the whole request.

Each reply is a file that appears in one step, so runs and workers share a cache without a lock.
"""

import asyncio
import hashlib
import os
import re
import secrets
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

import msgspec

from hbench._secrets import scrub
from hbench._settings import settings_of
from hbench._version import __version__
from hbench.errors import InputError
from hbench.models.api import ApiModel
from hbench.models.base import CALLS, Model, Send
from hbench.models.replay import Replay
from hbench.records import Note, Reply, Request
from hbench.store.jsonl import encode_line

# The settings that cannot change a reply. An address counts, through the model's endpoint.
_NEUTRAL = frozenset(
    {"url", "timeout_s", "retries", "batch_size", "api_key_env", "proxy", "prices"}
    | {"ca_cert", "client_cert", "client_key", "verify_tls"}
)
# Where each engine tells its build and flags, and which fields there do not vary while it runs.
_ENGINE_FACTS = {
    "llamacpp": ("/props", "build_info model_path chat_template default_generation_settings"),
    "vllm": ("/version", "version"),
    "sglang": (
        "/get_server_info",
        "version dtype quantization kv_cache_dtype chat_template reasoning_parser",
    ),
    "library": ("/api/version", "version"),
    "ollama": ("/api/version", "version"),
    "tgi": ("/info", "version model_sha model_dtype"),
}
_VLLM_CACHE_CONFIG = re.compile(r"^vllm:cache_config_info\{(.*)\}", re.MULTILINE)
_HASHED_UP_TO_BYTES = 1 << 20
_LAST_NAMED = "served.json"  # in a model's folder: the model that its latest reply named
_identifying = threading.Lock()


@dataclass(frozen=True)
class ReplyCache:
    """The settings of a run's cache."""

    path: Path
    seed: int = 0
    refresh: bool = False  # ask again, and replace what is kept
    started: dict[str, Any] = field(default_factory=dict)  # the identity of the run's own server, by its URL


class Shelf:
    """The cached replies of one model."""

    def __init__(self, cache: ReplyCache, model: Model) -> None:
        self.model, self._cache = model, cache
        label = re.sub(r"[^\w.-]+", "_", scrub(model.label)).strip(".")[-40:]
        self._path = cache.path / f"{label}-{_sha256(_identity(model, cache))[:32]}"
        self._one_model = not (isinstance(model, ApiModel) and model.allow_other_models)
        self._named: str | None = None
        with suppress(OSError, ValueError):
            self._named = msgspec.json.decode((self._path / _LAST_NAMED).read_bytes(), type=str)
        self.hits, self.oldest_s = 0, time.time()
        self._names_of_hits: set[str | None] = set()
        self._unwritable: str | None = None

    def key(self, request: Request, *more: object) -> str | None:
        """A digest of all in the request that the model is given; None if that cannot be written down."""
        prompt, model = request.prompt, self.model
        if not isinstance(prompt, str):  # a file counts by its bytes, wherever it lies
            prompt = [
                each.replace(media=tuple(m.replace(source="") if m.digest else m for m in each.media))
                for each in prompt
            ]
        # A seed follows from the sample's id, which may be a row number, and greedy decoding is sent none.
        greedy = model.temperature == 0 and "temperature" not in str(getattr(model, "extra_body", ""))
        asked = request.replace(
            prompt=prompt,
            seed=None if greedy else request.seed,
            id="",
            dataset="",
            gold=None,
            turns=(),
            at_s=None,
            dropped_examples=0,
        )
        try:
            return _sha256([asked, self._cache.seed, *more])
        except (TypeError, ValueError):  # a plug-in's own object in `details`
            return None

    def get(self, key: str | None) -> Reply | None:
        if key is None or self._cache.refresh:
            return None
        try:
            with (self._path / key[:2] / f"{key}.json").open("rb") as file:
                reply, saved_s = (
                    msgspec.json.decode(file.read(), type=Reply),
                    os.fstat(file.fileno()).st_mtime,
                )
        except (OSError, ValueError):  # a damaged file is asked again, and replaced
            return None
        if self._one_model and self._named and reply.served_model not in (None, self._named):
            return None
        self.hits, self.oldest_s = self.hits + 1, min(self.oldest_s, saved_s)
        self._names_of_hits.add(reply.served_model)
        return reply.replace(from_cache=True)

    def put(self, key: str | None, reply: Reply) -> None:
        if key is None or reply.error is not None or reply.turns or reply.from_cache:
            return
        try:
            if reply.served_model not in (None, self._named):
                self._named = reply.served_model
                _write(self._path / _LAST_NAMED, self._named)
            _write(self._path / key[:2] / f"{key}.json", reply.replace(timings=None, attempts=1))
        except OSError as error:
            self._unwritable = error.strerror

    def faults(self) -> list[Note]:
        if not self._unwritable:
            return []
        return [Note(f"Some replies could not be saved in {self._cache.path}: {self._unwritable}.")]

    def uses(self) -> list[Note]:
        """Notes on the hits of a model whose replies are no predictions, such as a judge."""
        label = self.model.label
        notes = [Note(f"requests to {label} were answered from the cache.", self.hits)] if self.hits else []
        if self._one_model and (earlier := self._names_of_hits - {None, self._named}):
            text = (
                f"The cached replies of {label} name {min(map(str, earlier))}, and its new ones "
                f"{self._named}, so two models are mixed here. Run again in a new run_dir."
            )
            notes.append(Note(text))
        return notes


class CacheUse:
    """One task's use of the cache, by whichever models it asks."""

    def __init__(self, cache: ReplyCache) -> None:
        self._cache = cache
        self._shelves: dict[int, Shelf] = {}
        self._asked: Counter[tuple[int, str, str | None]] = Counter()

    def __reduce__(self) -> tuple[Any, ...]:
        return CacheUse, (self._cache,)  # a worker's models are copies, and it counts its own hits

    def shelf(self, model: Model) -> Shelf:
        with _identifying:
            if id(model) not in self._shelves:
                self._shelves[id(model)] = Shelf(self._cache, model)
        return self._shelves[id(model)]

    async def ask(self, model: Model, request: Request, send: Send) -> Reply:
        """The cached reply, or else that of `send`, which is then kept."""
        if isinstance(model, Replay):
            return await send(request)
        shelf = self._shelves.get(id(model)) or await asyncio.to_thread(self.shelf, model)
        # A sample that asks the same thing twice wants two draws.
        key = shelf.key(request)
        self._asked[place := (id(model), request.id, key)] += 1
        key = key and _sha256([key, self._asked[place]])
        if (reply := shelf.get(key)) is None:
            if isinstance(reply := await send(request), Reply):
                shelf.put(key, reply)
        elif (calls := CALLS.get()) is not None:
            calls.append(reply)
        return reply

    def notes(self, under_test: Sequence[object]) -> list[Note]:
        """The hits of the model under test are left out, since its predictions show them."""
        notes = []
        for shelf in self._shelves.values():
            notes += shelf.faults() + (
                [] if any(shelf.model is part for part in under_test) else shelf.uses()
            )
        return notes


def file_stamps(words: Iterable[object]) -> list[Any]:
    """The state of the files and folders that these settings name, so that replacing one is a change."""
    stamps: list[Any] = []
    for word in (word for word in words if isinstance(word, str) and word):
        with suppress(OSError, ValueError, RuntimeError):  # it is no path
            path = Path(word).expanduser()
            for file in filter(Path.is_file, sorted(path.iterdir()) if path.is_dir() else [path]):
                if (status := file.stat()).st_size > _HASHED_UP_TO_BYTES:
                    stamps.append([file.name, status.st_size, status.st_mtime_ns])
                else:  # a checkout gives small files a new time
                    stamps.append([file.name, hashlib.sha256(file.read_bytes()).hexdigest()])
    return stamps


def _identity(model: Model, cache: ReplyCache) -> list[Any]:
    """All that is known to decide a model's replies. It is wider than what a resume holds fixed."""
    settings = settings_of(model, _NEUTRAL)
    plug_ins = (kind.__module__ for kind in type(model).__mro__ if not kind.__module__.startswith("hbench."))
    code = [getattr(sys.modules.get(name), "__file__", None) for name in plug_ins]
    shared = [__version__, settings, file_stamps([*settings.values(), *code])]
    if not isinstance(model, ApiModel):
        model.check()
        libraries = [
            each.version for n in ("torch", "transformers") for each in metadata.distributions(name=n)
        ]
        return [*shared, model.identity(), libraries]
    endpoint, started = model.endpoint(), cache.started.get(model.url)
    # Not through `settings_of`, which sorts keys: a schema's order changes what a model writes.
    served = [model.identity(), repr(model.extra_body), model.stated_window, model._served, model._weights]
    return [*shared, *served, started or [endpoint.url, endpoint.query], _engine_facts(model, bool(started))]


def _engine_facts(model: ApiModel, started: bool) -> list[Any]:
    """What a known engine says of its build and flags."""
    engine = getattr(model, "_engine", "") or type(model).__name__.lower()
    facts: list[Any] = []
    with suppress(InputError):
        if engine in _ENGINE_FACTS:
            path, names = _ENGINE_FACTS[engine]
            if isinstance(told := model.fetch(path), dict):
                facts += [told.get(name) for name in names.split()]
        # vLLM does not tell its quantisation, but the size of its KV cache moves with it.
        if engine == "vllm" and not started:
            facts += _VLLM_CACHE_CONFIG.findall(str(model.fetch("/metrics")))
    return facts


def _sha256(value: object) -> str:
    return hashlib.sha256(msgspec.json.encode(value)).hexdigest()


def _write(path: Path, record: object) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{secrets.token_hex(8)}.draft")
    try:
        draft.write_bytes(encode_line(record))
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
