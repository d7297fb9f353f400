"""What it costs to make prompts and to read a dataset, beside the plain way of doing each."""

import json
import random
import time
from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice

from bench.targets import WORK, Target
from hbench.datasets import Custom, Synthetic
from hbench.files.tokenizer import load_tokenizer

_TOKENIZER = "openai-community/gpt2"
_INPUT_LEN = 128


def _cpu_s(work: Callable[[], object]) -> float:
    started_s = time.process_time()
    work()
    return time.process_time() - started_s


def measure(count: int = 40_960) -> Iterator[Target]:
    prompts = Synthetic(input_len=_INPUT_LEN, tokenizer=_TOKENIZER).workload("salt", count)
    next(prompts)  # chooses the words
    each_us = 1e6 * _cpu_s(lambda: deque(islice(prompts, count), maxlen=0)) / count

    tokenizer, draw, tries = load_tokenizer(_TOKENIZER), random.Random(0), count // 20

    def by_tokenising() -> None:
        for _ in range(tries):
            tokenizer.encode(tokenizer.decode(draw.choices(range(50_000), k=_INPUT_LEN)))

    ratio = 1e6 * _cpu_s(by_tokenising) / tries / each_us
    yield Target(
        f"A synthetic prompt of {_INPUT_LEN} tokens, against decoding random ids and counting them once",
        f"{each_us:.1f} µs, {ratio:.0f} times faster",
        "at least 5 times",
        ratio >= 5,
    )

    path = WORK / "questions.jsonl"
    row = {"question": "Which of these is it? " * 10, **dict.fromkeys("ABCD", "an option"), "answer": "B"}
    path.write_text((json.dumps(row) + "\n") * count)
    reading_s = _cpu_s(lambda: Custom(path=str(path)).samples)
    parsing_s = _cpu_s(lambda: [json.loads(line) for line in path.read_text().splitlines()])
    yield Target(
        f"Reading and checking {count:,} multiple-choice rows",
        f"{reading_s:.2f} s, {reading_s / parsing_s:.1f} times as long as parsing the JSON alone",
    )
