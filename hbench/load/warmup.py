"""Warm-up prompts that resemble the measured ones, and leave none of them in a cache."""

import random
import re

from hbench.datasets import Dataset
from hbench.records import Request

_PIECE = re.compile(r"\S{1,12}\s*|\s+")  # a word, or a few characters of a script without spaces


def draws_new_prompts(dataset: Dataset) -> bool:
    """Whether another salt gives other prompts, rather than the same rows again."""
    drawn = next(dataset.workload("probe", 1))
    return not any(row.fields == drawn.fields for row in dataset.samples)


def disguised(request: Request, salt: str) -> Request:
    """The same words in another order behind a new start, without the media, which servers also cache."""
    draw = random.Random(f"{salt}/{request.id}/{request.repeat}")

    def shuffled(text: str) -> str:
        pieces = _PIECE.findall(text)[1:]
        draw.shuffle(pieces)
        return "".join([f"{draw.randrange(1000, 10_000)} ", *pieces])

    prompt = request.prompt
    return request.replace(
        prompt=shuffled(prompt)
        if isinstance(prompt, str)
        else [message.replace(content=shuffled(message.content), media=()) for message in prompt],
        turns=tuple(turn.replace(question=shuffled(turn.question)) for turn in request.turns),
    )
