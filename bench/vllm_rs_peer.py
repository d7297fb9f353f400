"""`vllm-rs bench serve` as a peer: the one binary, taken out of vLLM's wheel."""

import json
import subprocess
import sys
import tempfile
import zipfile
from functools import cache
from pathlib import Path

from bench.clock import TOKENS, Measurement, run_client, truth
from bench.targets import WORK

VERSION = "0.35.0"
_HOME = WORK / f"vllm-rs-{VERSION}"
_BINARY = _HOME / "vllm-rs"


@cache
def install() -> str | None:
    """Why it cannot be had here; None once it is ready."""
    if _BINARY.exists():
        return None
    from huggingface_hub import snapshot_download

    _HOME.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        options = ["--quiet", "--no-deps", "--only-binary=:all:", "--dest", folder]
        command = [sys.executable, "-m", "pip", "download", *options, f"vllm=={VERSION}"]
        if (done := subprocess.run(command, capture_output=True, text=True)).returncode:
            return done.stderr.strip().splitlines()[0]
        try:
            files = ["config.json", "tokenizer*.json"]
            snapshot_download("openai-community/gpt2", allow_patterns=files, local_dir=_HOME / "gpt2")
            with zipfile.ZipFile(next(Path(folder).glob("*.whl"))) as wheel:
                binary = Path(wheel.extract("vllm/vllm-rs", folder))
        except (OSError, KeyError) as error:
            return str(error)
        binary.chmod(0o755)
        binary.replace(_BINARY)
    return None


def run(url: str, streams: int, requests: int) -> Measurement:
    truth(url)
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        result = Path(folder) / "result.json"
        options = {
            "backend": "openai-chat",
            "base-url": url,
            "endpoint": "/v1/chat/completions",
            "model": "clock",
            "tokenizer": _HOME / "gpt2",
            "dataset-name": "random",
            "random-input-len": TOKENS,
            "random-output-len": TOKENS,
            "max-concurrency": streams,
            "num-prompts": requests,
            "result-filename": result,
        }
        words = [word for name, value in options.items() for word in (f"--{name}", value)]
        command = [_BINARY, "bench", "serve", *words, "--disable-tqdm", "--save-result"]
        peak_mb = run_client(command, Path(folder) / "log")
        report = json.loads(result.read_text())
    figures = report["mean_ttft_ms"], report["mean_tpot_ms"], report["output_throughput"]
    return Measurement(*figures, peak_mb, truth(url), report)
