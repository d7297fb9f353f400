"""A real `transformers serve`, on distilgpt2 with a chat template added."""

import os
import signal
import subprocess
import sys
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.support import free_port, wait_until

_TEMPLATE = "{% for m in messages %}{{ m.role }}: {{ m.content }}\n{% endfor %}assistant:"


def chat_model(folder):
    from huggingface_hub import hf_hub_download

    folder.mkdir()
    for name in ("config.json", "generation_config.json", "model.safetensors", "tokenizer.json"):
        (folder / name).symlink_to(hf_hub_download("distilbert/distilgpt2", name))
    (folder / "chat_template.jinja").write_text(_TEMPLATE)
    return folder


@contextmanager
def transformers_serve(model_folder):
    """Yields the server's URL."""
    port, log = free_port(), model_folder.parent / "serve.log"
    command = [Path(sys.executable).with_name("transformers"), "serve", model_folder]
    command += ["--host", "127.0.0.1", "--port", str(port), "--device", "cpu", "--dtype", "float32"]
    quiet = {"HF_HUB_OFFLINE": "1", "HF_HUB_DISABLE_UPDATE_CHECK": "1", "HF_HUB_DISABLE_TELEMETRY": "1"}
    with log.open("w") as output:
        server = subprocess.Popen(
            command, env=os.environ | quiet, stdout=output, stderr=output, start_new_session=True
        )

    def ready():
        assert server.poll() is None, log.read_text()
        with suppress(OSError):
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            return direct.open(f"http://127.0.0.1:{port}/health", timeout=5).status == 200

    try:
        wait_until(ready, timeout_s=400)
        yield f"http://127.0.0.1:{port}"
    finally:
        with suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGKILL)  # its model runs in a child
        server.wait()
