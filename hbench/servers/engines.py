"""The command lines of vLLM, SGLang, llama.cpp and Ollama."""

import hashlib
import re
import shlex
import subprocess
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import ClassVar

from hbench.errors import InputError, RunError
from hbench.servers.base import HOST, Post, Server

_ADDRESS = dict.fromkeys(("host", "port"), f"The server listens on {HOST}, on a free port. Leave it out.")
_MODEL = "Use server.model."
_HELP_TIMEOUT_S = 30


class _Engine(Server):
    """A server that needs a model: a path, or a name that the engine knows."""

    def check(self) -> None:
        if self.model is None:
            raise InputError("The server has no model to serve. Set server.model.")
        if self.weights.suffix.lower() == ".gguf" and not self.weights.is_file():
            raise InputError(f"server.model={self.model} is no file. Check the path.")
        super().check()

    def own_environment(self, port: int, scratch: Path | None) -> dict[str, str]:
        return {}

    @property
    def path_or_name(self) -> str:
        return str(self.weights) if str(self.model).startswith("~") else str(self.model)

    def subcommand(self) -> list[str]:
        """`serve`, unless the user's `command` has it already or runs a Python module."""
        return [] if self.command[-1] == "serve" or "-m" in self.command else ["serve"]


@dataclass(kw_only=True)
class VllmServer(_Engine):
    command: list[str] = field(default_factory=lambda: ["vllm"])

    fingerprint_id = "VllmServer"
    reserved_args: ClassVar = _ADDRESS | {"model": _MODEL}

    def own_arguments(self, port: int) -> list[str]:
        model = self.path_or_name
        named = ["--model", model] if "-m" in self.command else [*self.subcommand(), model]
        return [*named, "--host", HOST, "--port", str(port)]

    def own_environment(self, port: int, scratch: Path | None) -> dict[str, str]:
        return {"VLLM_NO_USAGE_STATS": "1"}

    def off_flag(self, name: str) -> str | None:
        # Many switches are on by default. Those that only disable something have no opposite.
        plain = name.replace("_", "-")
        return None if plain.startswith(("no-", "disable-log-stats")) else f"--no-{plain}"


@dataclass(kw_only=True)
class SGLangServer(_Engine):
    command: list[str] = field(default_factory=lambda: ["sglang"])

    fingerprint_id = "SGLangServer"
    usual_port = 30000
    reserved_args: ClassVar = _ADDRESS | dict.fromkeys(("model", "model-path"), _MODEL)

    def own_arguments(self, port: int) -> list[str]:
        metrics = [] if "--enable-metrics" in map(self.flag, self.args) else ["--enable-metrics"]
        address = ["--host", HOST, "--port", str(port)]
        return [*self.subcommand(), "--model-path", self.path_or_name, *address, *metrics]

    def flag(self, name: str) -> str:
        return super().flag(name.replace("_", "-"))


@dataclass(kw_only=True)
class LlamaCppServer(_Engine):
    command: list[str] = field(default_factory=lambda: ["llama-server"])

    fingerprint_id = "LlamaCppServer"
    usual_port = 8080
    reserved_args: ClassVar = _ADDRESS | dict.fromkeys(("m", "model", "hf", "hf-repo"), _MODEL)

    def own_arguments(self, port: int) -> list[str]:
        on_the_hub = re.fullmatch(r"\w[\w.-]*/[\w.:-]+", self.path_or_name) and not self.weights.exists()
        model = ["--hf-repo" if on_the_hub else "--model", self.path_or_name]
        metrics = [] if "metrics" in self.args else ["--metrics"]
        return [*model, "--host", HOST, "--port", str(port), *metrics]

    def flag(self, name: str) -> str:
        # Its short flags, such as -ngl, have several letters and one dash.
        short = len(name) <= 4 and f"-{name}" in self._flags and f"--{name}" not in self._flags
        return f"-{name}" if short else super().flag(name)

    def off_flag(self, name: str) -> str | None:
        opposite = f"--no-{name.replace('_', '-')}"
        return opposite if opposite in self._flags else None

    @cached_property
    def _flags(self) -> set[str]:
        """The flags that this build lists."""
        program, *rest = self.command
        with suppress(OSError, subprocess.TimeoutExpired):
            shown = subprocess.run(
                [Path(program).expanduser() if program.startswith("~") else program, *rest, "--help"],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                errors="replace",
                timeout=_HELP_TIMEOUT_S,
                env=self.environment(self.usual_port, None),
            )
            return set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", shown.stdout))
        return set()


@dataclass(kw_only=True)
class OllamaServer(_Engine):
    """Serves a model of the user's own store, which is pulled if it is missing, or a GGUF file."""

    command: list[str] = field(default_factory=lambda: ["ollama"])

    fingerprint_id = "OllamaServer"
    usual_port = 11434

    def check(self) -> None:
        if self.args:
            raise InputError(
                f"Ollama takes no flags, so server.args.{next(iter(self.args))} cannot be passed. "
                "Use its variables, as in server.env.OLLAMA_NUM_PARALLEL=2."
            )
        if "OLLAMA_HOST" in self.env:
            raise InputError(f"server.env.OLLAMA_HOST is set by hbench. {_ADDRESS['host']}")
        super().check()

    def own_arguments(self, port: int) -> list[str]:
        return self.subcommand()

    def own_environment(self, port: int, scratch: Path | None) -> dict[str, str]:
        if scratch is None:
            return {}
        # A file is imported into a store of the run's own. Pruning would touch another Ollama's downloads.
        store = {"OLLAMA_MODELS": str(scratch)} if self.weights.is_file() else {"OLLAMA_NOPRUNE": "1"}
        return {"OLLAMA_HOST": f"{HOST}:{port}", "OLLAMA_NO_CLOUD": "1", "OLLAMA_KEEP_ALIVE": "-1"} | store

    def load_model(self, post: Post, scratch: Path) -> str | None:
        if not self.weights.is_file():
            if post("/api/show", {"model": self.model})[0] == 404:
                _require(post("/api/pull", {"model": self.model, "stream": False}), f"pull {self.model}")
            return self.model
        with self.weights.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        store = Path(self.environment(self.usual_port, scratch)["OLLAMA_MODELS"])
        if not (blob := store / "blobs" / f"sha256-{digest}").exists():
            blob.parent.mkdir(parents=True, exist_ok=True)
            blob.symlink_to(self.weights.resolve())  # a copy would take minutes, and gigabytes
        files = {self.weights.name: f"sha256:{digest}"}
        created = post("/api/create", {"model": self._imported_name, "files": files, "stream": False})
        _require(created, f"import {self.model}")
        return self._imported_name

    def serving_command(self) -> str:
        serve = super().serving_command()
        if not self.weights.is_file():
            return serve
        modelfile = shlex.quote(f'FROM "{self.weights.resolve()}"')
        create = shlex.join([self.command[0], "create", self._imported_name])
        return f"{serve} & echo {modelfile} > Modelfile && sleep 2 && {create}"

    @property
    def _imported_name(self) -> str:
        return re.sub(r"[^a-z0-9.-]+", "-", self.weights.stem.lower()).strip("-.")[:80] or "model"


def _require(answer: tuple[int, str], what: str) -> None:
    if answer[0] != 200:
        raise RunError(f"Ollama could not {what}: {answer[1]}")
