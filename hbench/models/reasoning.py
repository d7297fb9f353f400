"""Reasoning: telling it from the answer in a reply's text, and timing a reply that hides it."""

import re
from collections.abc import Sequence
from statistics import median

from hbench.records import Prediction, Reply, Timings

# Each family's opening and closing marks. A chat template may supply the first, so the second is enough.
_PAIRS = (
    ("<think>", "</think>"),  # DeepSeek, Qwen, GLM and most others
    ("<thinking>", "</thinking>"),
    ("<seed:think>", "</seed:think>"),
    ("<mm:think>", "</mm:think>"),  # MiniMax
    ("<longcat_think>", "</longcat_think>"),
    ("[THINK]", "[/THINK]"),  # Mistral
    ("<|channel>thought", "<channel|>"),  # Gemma 4
    ("◁think▷", "◁/think▷"),  # Kimi
    ("<|START_THINKING|>", "<|END_THINKING|>"),  # Command
    ("<|begin_of_thought|>", "<|end_of_thought|>"),
    ("<|inner_prefix|>", "<|inner_suffix|>"),  # Apertus
    ("<|think|>", "<|end|><|begin|>assistant<|content|>"),  # Solar
    ("Here is my thought process:", "Here is my response:"),  # Granite
    ("Here are my reasoning steps:", "[BEGIN FINAL RESPONSE]"),  # Apriel
    ("<|channel|>analysis<|message|>", "<|end|><|start|>assistant<|channel|>final<|message|>"),  # gpt-oss
    ("<|start|>assistant<|channel|>analysis<|message|>", "<|channel|>final<|message|>"),
)
# What some of them put round the answer.
_WRAPPERS = (
    *("<|START_RESPONSE|>", "<|END_RESPONSE|>", "<|begin_of_solution|>", "<|end_of_solution|>"),
    *("[END FINAL RESPONSE]", "<|return|>"),
)
REASONING_MARKS = (*(mark for pair in _PAIRS for mark in pair), *_WRAPPERS)


def _any_of(marks: Sequence[str]) -> str:
    return "|".join(map(re.escape, marks))


# With its special tokens skipped, gpt-oss leaves "analysisWe add them.assistantfinal4".
_OPEN = re.compile(rf"\s*(?:{_any_of([first for first, _ in _PAIRS])}|(?-i:analysis(?=[A-Z])))", re.I)
_CLOSE = re.compile(rf"{_any_of([second for _, second in _PAIRS])}|(?-i:assistantfinal)", re.I)
_WRAPPER = re.compile(_any_of(_WRAPPERS))
# Any other tag of the kind, such as <thought> or [REASONING], counts only where it opens the reply.
_OTHER_OPEN = re.compile(
    r"\s*[<\[]\|?[\w:-]{0,20}?(think|thought|reason|scratchpad|analysis|reflection)[\w-]{0,20}\|?[>\]]", re.I
)
_TAG = re.compile(r"[<\[][|/]{0,2}[\w:-]{1,50}\|?[>\]]")

_FEWEST_BYTES_A_TOKEN = 2  # on average, in any script
_TOKENS_AN_EVENT = 1.25  # above this, events hold several tokens or some tokens were never sent


def _thought_and_answer(text: str) -> tuple[int, int, int | None]:
    """Where the reasoning begins and ends, and where the answer begins; None if it never does."""
    opening = _OPEN.match(text)
    closings = list(_CLOSE.finditer(text))
    if not closings and (other := _OTHER_OPEN.match(text)):
        opening = other
        tags = (tag for tag in _TAG.finditer(text, opening.end()) if opening[1].lower() in tag[0].lower())
        closings = [tag for tag in tags if "/" in tag[0] or "end" in tag[0].lower()]
    begin = opening.end() if opening else 0
    if not (opening or closings):
        return 0, 0, 0
    if not closings or _OPEN.match(text, closings[-1].end()):
        return begin, len(text), None
    return begin, closings[-1].start(), len(text) - len(text[closings[-1].end() :].lstrip())


def answer_start(text: str) -> int | None:
    """Where the answer begins; None if the reasoning never ends."""
    return _thought_and_answer(text)[2]


def split_reasoning(text: str) -> tuple[str, str, bool]:
    """The reasoning, the answer, and whether the reasoning was left unfinished."""
    begin, end, start = _thought_and_answer(text)
    if start == 0:
        return "", text, False
    answer = "" if start is None else text[start:]
    if _WRAPPER.search(answer):
        answer = _WRAPPER.sub("", answer).strip()
    return _CLOSE.sub("", text[begin:end]).strip(), answer, start is None


def shows_reasoning(reply: Reply) -> bool:
    """Whether the model reasoned, in the open or not. Tokens that left no text at all were spent on that."""
    silent = reply.finish_reason == "length" and reply.output_tokens and not (reply.text or reply.tool_calls)
    return bool(reply.reasoning or reply.reasoning_tokens or reply.reasoning_blocks or silent)


def mark_unfinished_reasoning(predictions: Sequence[Prediction]) -> None:
    """Where a model's finished replies reason, take a cut-off one that shows none to be all reasoning.

    A chat template that opens the reasoning leaves only the closing mark, which such a reply never reached.
    """
    finished = [
        bool(each.reasoning)
        for each in predictions
        if each.error is None and not (each.cut_off or each.ran_on)
    ]
    if 2 * sum(finished) >= max(1, len(finished)):
        for each in predictions:
            if (each.cut_off or each.ran_on) and each.text and not each.reasoning:
                each.reasoning, each.prediction, each.finish_reason = each.text, "", "length"


def find_pace(
    reply: Reply, timings: Timings, sizes: Sequence[int], answer_event: int | None, *, hidden: bool
) -> None:
    """Record in `timings` which of a streamed reply's tokens were timed, so that its TPOT is true.

    `sizes` has the bytes of each event with output, of which `answer_event` is the answer's first. `hidden`
    is the codec's word that the reasoning was omitted, encrypted or summarised.
    """
    tokens, thought = reply.output_tokens, reply.reasoning_tokens
    thought_sizes = sizes[:answer_event]
    too_few = tokens and not hidden and thought_sizes and len(sizes) > _TOKENS_AN_EVENT * tokens + 2
    if tokens and too_few and (thought or abs(len(sizes) - len(thought_sizes) - tokens) <= 2):
        # The count leaves out the reasoning that was streamed.
        reply.output_tokens = tokens = tokens + thought if thought else None
    if thought and len(thought_sizes) < thought:
        # A summary has too little text for its count, or comes in far larger pieces than the answer.
        answer_step = max(1.0, ((tokens or 0) - thought) / max(1, len(sizes) - len(thought_sizes)))
        few = sum(thought_sizes) < _FEWEST_BYTES_A_TOKEN * thought
        hidden |= few or (answer_event is not None and thought > 2 * answer_step * len(thought_sizes))
    if hidden:
        timings.reasoning_hidden = True
        sizes, timings.gaps_ms = sizes[len(thought_sizes) :], timings.gaps_ms[len(thought_sizes) :]
        if thought is None or not sizes:
            timings.tokens_before_pace = None
            return
    before = thought if hidden and thought else 0
    paced, first = (tokens or 0) - before, 1.0
    if paced > _TOKENS_AN_EVENT * len(sizes) + 2 and timings.gaps_ms:
        if sum(sizes) >= _FEWEST_BYTES_A_TOKEN * paced:
            first = max(1.0, round(paced * sizes[0] / sum(sizes), 2))
        elif (timings.e2e_ms - (timings.ttft_ms or 0)) / paced < median(timings.gaps_ms) / _TOKENS_AN_EVENT:
            # Too little text for the count, and no time after it began in which the rest was written.
            timings.reasoning_hidden, timings.tokens_before_pace = True, None
            return
    timings.tokens_before_pace = before + first if before or first > 1 else 1
