"""A server's settings, and the command line and environment that they become."""

import hashlib
import json
import os
import shlex
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from hbench._secrets import masked, scrub
from hbench._settings import PositiveFloat, settings_of
from hbench.errors import InputError

HOST = "127.0.0.1"
_MODEL_FILES = {".bin", ".gguf", ".jinja", ".json", ".model", ".onnx", ".pt", ".safetensors"}
_BLOCKS, _BLOCK_BYTES = 64, 1 << 14

# POSTs a JSON body to a path of the running server, and gives its HTTP status and reply.
Post = Callable[[str, dict[str, Any]], tuple[int, str]]


@dataclass(kw_only=True)
class Server:
    """Any program that serves a model. An engine's subclass adds its `own_arguments`."""

    model: str | None = None
    command: list[str] = field(default_factory=list)
    args: dict[str, Any] = field(default_factory=dict)
    env: dict[str, Any] = field(default_factory=dict)
    start_timeout_s: PositiveFloat = 1800.0

    fingerprint_id = "Server"
    usual_port: ClassVar[int] = 8000
    # The flags that hbench sets, which `args` may not, with what to say instead.
    reserved_args: ClassVar[dict[str, str]] = {}

    def own_arguments(self, port: int) -> list[str]:
        """What follows `command`, before the user's `args`."""
        return []

    def own_environment(self, port: int, scratch: Path | None) -> dict[str, str]:
        """The variables to set, under the user's `env`. The folder `scratch` ends with the server."""
        return {"PORT": str(port)} | ({"MODEL": self.model} if self.model else {})

    def flag(self, name: str) -> str:
        return name if name.startswith("-") else f"--{name}"

    def off_flag(self, name: str) -> str | None:
        """The flag for `args.NAME=false`; None where leaving the flag out is enough."""
        return None

    def load_model(self, post: Post, scratch: Path) -> str | None:
        """Give the running server its model, if its command line does not. Returns the name to ask for."""
        return None

    def check(self) -> None:
        """Raise `InputError` now for what could never start."""
        if not self.command:
            raise InputError("server.command is empty. Give a program, or a list: '[python,serve.py]'.")
        for name in self.args:
            if remedy := self.reserved_args.get(name.lstrip("-").replace("_", "-")):
                raise InputError(f"server.args.{name} is set by hbench. {remedy}")
        program = self.command_line(self.usual_port)[0]
        if not shutil.which(program, path=self.environment(self.usual_port, None).get("PATH")):
            remedy = "Install it, or give its path in server.command."
            if " " in program:
                remedy = (
                    f"No shell reads it, so list its words: 'server.command=[{','.join(program.split())}]'."
                )
            raise InputError(f"Cannot start the server: there is no program {program}. {remedy}")

    def command_line(self, port: int) -> list[str]:
        program, *rest = (self._filled(word, port) for word in self.command)
        flags = [self._filled(word, port) for name in self.args for word in self._words(name)]
        return [os.path.expanduser(program), *rest, *self.own_arguments(port), *flags]  # noqa: PTH111

    def environment(self, port: int, scratch: Path | None) -> dict[str, str]:
        """hbench's own environment, with the server's variables. One that is null is removed."""
        inherited = {**os.environ, **self.own_environment(port, scratch)}
        return {name: text for name, text in inherited.items() if name not in self.env} | self._given(port)

    def serving_command(self) -> str:
        """The shell command with which a user starts the same server, on its usual port."""
        port = self.usual_port
        variables = self.own_environment(port, None) | masked(self._given(port))
        assignments = [f"{name}={shlex.quote(text)}" for name, text in variables.items()]
        return scrub(" ".join([*assignments, shlex.join(self.command_line(port))]))

    def identity(self) -> dict[str, Any]:
        """All that decides what is served, and how."""
        return settings_of(self, {"start_timeout_s"}) | {"weights": _files_digest(self.weights)}

    @property
    def weights(self) -> Path:
        return Path(self.model or os.devnull).expanduser()

    def _given(self, port: int) -> dict[str, str]:
        return {
            name: self._filled(_text(value), port) for name, value in self.env.items() if value is not None
        }

    def _words(self, name: str) -> list[str]:
        value = self.args[name]
        if value is None:
            return []
        if isinstance(value, bool):
            return list(filter(None, [self.flag(name) if value else self.off_flag(name)]))
        return [self.flag(name), *map(_text, value if isinstance(value, list) else [value])]

    def _filled(self, text: str, port: int) -> str:
        if "{model}" in text and self.model is None:
            raise InputError("The server's settings hold {model}, and there is none. Set server.model.")
        return text.replace("{port}", str(port)).replace("{model}", self.model or "")


def _files_digest(path: Path) -> str | None:
    """A digest of blocks from all over a model's files, which would take minutes to read whole."""
    inside = sorted(path.glob("*")) if os.path.isdir(path) else []  # noqa: PTH112 (a name may be too long)
    files = [file for file in inside if file.suffix in _MODEL_FILES] if inside else [path]
    running, found = hashlib.sha256(), False
    for file in filter(os.path.isfile, files):
        with suppress(OSError), file.open("rb") as opened:
            size, found = opened.seek(0, os.SEEK_END), True
            running.update(str(size).encode())
            for start in range(0, size, max(_BLOCK_BYTES, size // _BLOCKS)):
                opened.seek(start)
                running.update(opened.read(_BLOCK_BYTES))
    return running.hexdigest()[:16] if found else None


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
