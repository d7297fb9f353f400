"""How many tokens does it take to tell Q4_0 from F16, by divergence and by accuracy? Nothing here is timed.

Both read the same replies: SmolLM2-135M-Instruct on Ollama, continuing LAMBADA's shortest passages. Each
needs the fewest prompts at which four resamples in five detect the change.
"""

import json
import re
import shutil
import subprocess
import urllib.request
from collections.abc import Callable, Iterator

import numpy as np

from bench.targets import HBENCH, SHARED, WORK, Target
from hbench.analysis.distributions import sign_test
from hbench.analysis.divergence import kl_interval, position_kl
from hbench.analysis.paired import difference
from hbench.records import Prediction
from hbench.store import RunFolder
from tests.support.engines import OLLAMA_MODEL, ollama

PASSAGES = 300
REPLY_TOKENS = 3
SLIGHT_NATS = 0.003  # detected means that the whole interval lies above what 8-bit weights cost
RESAMPLES = 400
FOLDER = WORK / "divergence"


def measure() -> Iterator[Target]:
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir(parents=True)
    lines = (SHARED / "data/lambada/lambada_test.jsonl").read_text().splitlines()
    texts = sorted((json.loads(line)["text"] for line in lines), key=len)[:PASSAGES]
    contexts, words = zip(*(text.rsplit(" ", 1) for text in texts), strict=True)
    (FOLDER / "passages.jsonl").write_text("".join(json.dumps({"question": c}) + "\n" for c in contexts))
    before, after = _replies("F16"), _replies("Q4_0")
    tokens_each = np.mean([(p.input_tokens or 0) + (p.output_tokens or 0) for p in before])

    clusters = [_cluster(a, b) for a, b in zip(before, after, strict=True)]
    right_a, right_b = (
        np.array([re.findall(r"\w+", p.text)[:1] == [word] for p, word in zip(side, words, strict=True)], int)
        for side in (before, after)
    )
    changes, loss = right_b - right_a, difference(right_a, right_b, binary=True)

    def diverges(chosen: np.ndarray) -> bool:
        _, ci95 = kl_interval([clusters[place] for place in chosen])
        return bool(ci95 and ci95[0] > SLIGHT_NATS)

    def drops(chosen: np.ndarray) -> bool:
        fixed, broken = (int((changes[chosen] == change).sum()) for change in (1, -1))
        return broken > fixed and sign_test(fixed, broken) < 0.05

    yield Target("KL of Q4_0 from F16", f"{kl_interval(clusters)[0]:.3f} nats a token")
    ends = f"95% CI {100 * loss.low:+.1f} to {100 * loss.high:+.1f}"
    yield Target("accuracy", f"{right_a.mean():.1%} to {right_b.mean():.1%} ({ends})")
    needed = {"divergence": _fewest(diverges), "accuracy": _fewest(drops)}
    for name, prompts in needed.items():
        yield Target(f"tokens that {name} needs", f"{prompts * tokens_each:,.0f} a run, in {prompts} prompts")
    share = needed["divergence"] / needed["accuracy"]
    yield Target("divergence's tokens over accuracy's", f"1/{1 / share:.0f}", "1/100", share <= 0.01)


def _replies(quantisation: str) -> list[Prediction]:
    settings = ["model=ollama", "model.name=plain", "model.top_logprobs=20"]
    settings += [f"model.max_out_len={REPLY_TOKENS}"]
    settings += ["dataset.path=passages.jsonl", "dataset.prompt='{question}'", "model.max_reasoning_len=0"]
    settings += ["model.batch_size=1", "mlflow.enabled=false", f"run_dir={quantisation}"]
    with ollama(quantisation) as url:  # conda-forge's llama.cpp reads prompts several times more slowly
        plain = {"model": "plain", "from": OLLAMA_MODEL, "template": "{{ .Prompt }}", "stream": False}
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        direct.open(f"{url}/api/create", json.dumps(plain).encode()).close()
        subprocess.run([*HBENCH, *settings, f"model.url={url}"], cwd=FOLDER, check=True, capture_output=True)
    folder = RunFolder.open(FOLDER / quantisation)
    return list(folder.predictions(folder.entries[0]))


def _cluster(a: Prediction, b: Prediction) -> tuple[float, int]:
    kls = []
    for one, other in zip(a.top_logprobs, b.top_logprobs, strict=False):
        kls.append(position_kl(one, other))
        if one.token != other.token:
            break
    return sum(kls), len(kls)


def _fewest(detects: Callable[[np.ndarray], bool]) -> int:
    """It stops at 20,000 prompts, which then stands for any more."""
    draw, prompts = np.random.default_rng(0), 2
    while prompts < 20_000:
        if np.mean([detects(draw.integers(PASSAGES, size=prompts)) for _ in range(RESAMPLES)]) >= 0.8:
            break
        prompts += max(1, prompts // 10)
    return prompts
