"""A stand-in for the Hugging Face hub's dataset repositories, on loopback."""

import hashlib
import io
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

import pytest
import yaml


def parquet(rows):
    import pyarrow
    import pyarrow.parquet

    buffer = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(list(rows)), buffer)
    return buffer.getvalue()


def hub_files(configs):
    """What the hub holds for `{config: {split: rows}}`: a card, and a Parquet file for each split."""
    files, card = {}, []
    for config, splits in configs.items():
        folder = "data" if config == "default" else config
        files |= {f"{folder}/{split}-00000-of-00001.parquet": parquet(rows) for split, rows in splits.items()}
        paths = [{"split": split, "path": f"{folder}/{split}-*"} for split in splits]
        card.append({"config_name": config, "data_files": paths})
    return files | {"README.md": f"---\n{yaml.safe_dump({'configs': card})}---\n# A dataset\n".encode()}


class Hub(ThreadingHTTPServer):
    daemon_threads = True
    request_queue_size = 64

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.repositories, self.gated, self.requests = {}, set(), []
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def add(self, repository, configs=None, *, files=None, gated=False):
        """`configs` is `{config: {split: rows}}`, and `files` is `{name: bytes}`."""
        self.repositories[repository] = (hub_files(configs) if configs else {}) | (files or {})
        if gated:
            self.gated.add(repository)

    def close(self):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        path = unquote(urlsplit(self.path).path)
        self.server.requests.append(path)
        listing = re.fullmatch(r"/api/datasets/([^/]+/[^/]+)(?:/revision/(.+))?", path)
        asked = listing or re.fullmatch(r"/datasets/([^/]+/[^/]+)/resolve/([^/]+)/(.+)", path)
        files = self.server.repositories.get(asked[1]) if asked else None
        if files is None:
            return self._send(404, {"X-Error-Code": "RepoNotFound"})
        commit = hashlib.sha1(repr(sorted(files.items())).encode()).hexdigest()
        if asked[2] not in (None, "main", commit):
            return self._send(404, {"X-Error-Code": "RevisionNotFound"})
        if listing:
            info = {"id": asked[1], "sha": commit, "siblings": [{"rfilename": name} for name in files]}
            return self._send(200, {"Content-Type": "application/json"}, json.dumps(info).encode())
        if asked[1] in self.server.gated and asked[3] != "README.md":
            return self._send(401, {"X-Error-Code": "GatedRepo"})
        if asked[3] not in files:
            return self._send(404, {"X-Error-Code": "EntryNotFound", "X-Repo-Commit": commit})
        body = files[asked[3]]
        return self._send(200, {"X-Repo-Commit": commit, "ETag": f'"{hashlib.sha1(body).hexdigest()}"'}, body)

    do_HEAD = do_GET

    def _send(self, status, headers, body=b""):
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(body)}).items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def hub(tmp_path_factory, monkeypatch):
    """An empty hub and cache in place of the real ones, in this process and those it starts.

    Models cannot be downloaded meanwhile.
    """
    from huggingface_hub import constants

    server, cache = Hub(), str(tmp_path_factory.mktemp("hub-cache"))
    template = constants.HUGGINGFACE_CO_URL_TEMPLATE.replace(constants.ENDPOINT, server.url)
    monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
    for name, variable, value in [
        ("ENDPOINT", "HF_ENDPOINT", server.url),
        ("HF_HUB_CACHE", "HF_HUB_CACHE", cache),
        ("HF_HUB_OFFLINE", "HF_HUB_OFFLINE", False),
        ("HF_HUB_DISABLE_TELEMETRY", "HF_HUB_DISABLE_TELEMETRY", True),
        ("HF_HUB_DISABLE_IMPLICIT_TOKEN", "HF_HUB_DISABLE_IMPLICIT_TOKEN", True),
    ]:
        monkeypatch.setattr(constants, name, value)
        monkeypatch.setenv(variable, str(value))
    yield server
    server.close()
