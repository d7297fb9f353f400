"""Why a result is suspect, with the likely cause and remedy. docs/warnings.md states each rule."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from hbench.analysis.scores import draws
from hbench.records import Entry, Prediction, Reply, Score, as_messages

_FEWEST = 3  # replies: fewer of any kind can be chance
_Z = 1.96
_NEARLY_ALWAYS = 0.9
_BY_CHANCE = 1e-4
_CHARACTERS_PER_TOKEN = 4
_TOOL_CHARACTERS_PER_TOKEN = 8  # templates that rewrite the JSON as signatures come near this
_TOOL_FRAMING_TOKENS = 12  # the least that a template says about them
CALL_IN_TEXT = re.compile(
    r"<[|｜]?(tool[_▁]call|python_tag|function[=_ ])|\[TOOL_CALLS\]|to=functions\."
    r'|"name"\s*:\s*"[^"]{1,200}"\s*,\s*"(arguments|parameters)"\s*:'
)

_HAN = r"\u3400-\u9fff"
# Tokenizers split at spaces, digits and punctuation, so each of these costs a token or more.
_PIECE = re.compile(rf"[0-9]{{1,3}}|[{_HAN}]{{1,2}}|[^\s\x00-@\[-`{{-\x7f\u2000-\u303f{_HAN}]{{1,12}}")
_FAR_FEWER = 0.6
_SMALLEST_WINDOW = 128
_USUAL_BYTES_PER_TOKEN = 5  # a prompt with fewer is not worth the search for pieces

_Finding = tuple[str, str]  # a kind, and its text


class Suspicions:
    """Reads one entry's predictions as they stream past, and then says what is suspect."""

    def __init__(self, entry: Entry, scores: Sequence[Score]) -> None:
        self._entry = entry
        self._draws = {(draw.id, draw.repeat): draw for score in scores for draw in draws(score)}
        self._golds = {score.id: score.gold for score in scores}
        self._counts: Counter[str] = Counter()
        self._models: Counter[str] = Counter()
        self._answers: dict[str, str] = {}  # one a sample, since its draws are no independent evidence
        self._prompts = _CutPrompts(load_run=entry.load_run)

    def add(self, prediction: Prediction) -> None:
        if prediction.error is not None:
            return
        calls: Sequence[Reply | Prediction] = prediction.turns or [prediction]
        for call in calls:
            if call.served_model:
                self._models[call.served_model] += 1
        is_likelihood = prediction.logprobs is not None
        if not is_likelihood:
            self._add_prompts(prediction, calls)
        if prediction.asked_output_len is not None:  # held at its length, whatever it says
            return
        score = self._draws.get(prediction.key)
        # An episode's answer is its status, and a lone continuation's is whether it was greedy.
        is_episode = "history" in prediction.details
        if score and not is_episode and len(prediction.logprobs or ()) != 1:
            self._add_answer(score)
        if not is_likelihood:
            self._add_tools(prediction, calls)
            self._counts["replies"] += 1
            self._counts[self._fault_of(prediction, score, is_episode)] += 1

    def rows(self) -> list[dict[str, Any]]:
        tools = list(self._about_tools())
        findings = [*self._about_server(), *tools, *self._about_replies(bool(tools)), *self._about_answers()]
        return [self._entry.place | {"kind": kind, "text": text} for kind, text in findings]

    def _add_prompts(self, prediction: Prediction, calls: Sequence[Reply | Prediction]) -> None:
        text, asked = _text_of(prediction), prediction.asked_input_len
        own_history = self._entry.fingerprint.get("inferencer.infer_mode") == "every"
        for call in calls:
            if call is not calls[0]:
                if "question" not in call.details:  # an episode's later prompts are not saved
                    return
                text, asked = f"{text}\n{call.details['question']}", None
            if call.token_source == "server" and call.input_tokens and not call.context_cut:
                self._counts["prompts"] += 1
                self._prompts.add(text, call.input_tokens, asked)
            if own_history and isinstance(call, Reply):
                text = f"{text}\n{call.text}"

    def _add_answer(self, score: Score) -> None:
        if score.outcome in ("correct", "wrong") and isinstance(score.answer, str | int | float):
            self._answers.setdefault(score.id, str(score.answer))

    def _add_tools(self, prediction: Prediction, calls: Sequence[Reply | Prediction]) -> None:
        if not prediction.tools_offered:
            return
        self._counts["offered"] += 1
        if any(call.tool_calls for call in calls):
            self._counts["called"] += 1
            return
        self._counts["call in text"] += bool(CALL_IN_TEXT.search(prediction.text))
        # hbench's own count for a served model leaves the tools out.
        if calls[0].input_tokens and (calls[0].token_source == "server" or not self._entry.endpoint):
            beside_prompt = calls[0].input_tokens - len(_text_of(prediction)) / _CHARACTERS_PER_TOKEN
            needed = _TOOL_FRAMING_TOKENS + prediction.tools_offered / _TOOL_CHARACTERS_PER_TOKEN
            self._counts["no room"] += beside_prompt < needed

    def _fault_of(self, prediction: Prediction, score: Score | None, is_episode: bool) -> str:
        outcome = score.outcome if score else None
        # An earlier turn that gave nothing leaves the next without its history.
        silent = [turn for turn in prediction.turns if not (turn.text or turn.tool_calls or turn.error)]
        if any(turn.finish_reason == "length" for turn in silent) and not self._entry.load_run:
            return "cut before the answer"
        if is_episode and any(turn.reasoning for turn in silent):
            return "only reasoning"
        if prediction.cut_off:
            if outcome == "truncated":
                return "cut before the answer"
            # What follows a right answer or an option's letter does not matter, and a load may set a cap.
            chose = score and isinstance(score.answer, str) and len(score.answer) == 1
            return "sound" if outcome == "correct" or chose or self._entry.load_run else "cut"
        if is_episode:
            return "sound"
        if not (prediction.text.strip() or prediction.tool_calls or outcome == "correct"):
            return "only reasoning" if prediction.reasoning or prediction.reasoning_tokens else "empty"
        return "unparsed" if outcome == "unparsed" else "sound"

    def _about_server(self) -> Iterator[_Finding]:
        if found := self._prompts.found():
            cut, tokens, characters = found
            yield (
                "prompt_cut",
                f"The server seems to have cut {cut:,} of {self._counts['prompts']:,} prompts: it counted "
                f"{tokens:,} tokens for one of {characters:,} characters. Its context window is probably too "
                "small, so the model did not see the whole question. Enlarge the window. For Ollama, use "
                "model=ollama or set OLLAMA_CONTEXT_LENGTH.",
            )
        if len(self._models) > 1:
            named = ", ".join(f"{name[:80]} ({n:,})" for name, n in self._models.most_common(5))
            yield (
                "several_models",
                f"The replies name {len(self._models)} models: {named}. The figures mix them. A gateway "
                "routed the requests, or the server was changed. Pin one model, and run in a new folder.",
            )

    def _about_tools(self) -> Iterator[_Finding]:
        counts, offered = self._counts, self._counts["offered"]
        if counts["call in text"] > offered / 2:
            yield (
                "tool_calls_as_text",
                f"{counts['call in text']:,} of {offered:,} replies have a tool call in their text, where it "
                "is not scored. Nothing parsed this model's format. Start vLLM or SGLang with the model's "
                "--tool-call-parser, or llama.cpp with --jinja.",
            )
        elif counts["no room"] > offered / 2 and not counts["called"]:
            yield (
                "tools_dropped",
                f"No reply called a tool, and {counts['no room']:,} of {offered:,} prompts were counted as "
                "too short to hold the tools. The chat template probably dropped them. Use a template with "
                "tools: --chat-template-file on llama.cpp, or --chat-template on vLLM.",
            )

    def _about_replies(self, tools_at_fault: bool) -> Iterator[_Finding]:
        counts, total = self._counts, self._counts["replies"]
        unanswered, cut = counts["cut before the answer"], counts["cut before the answer"] + counts["cut"]
        if _clearly_over(0.25, unanswered, total) or _clearly_over(0.5, cut, total):
            yield (
                "truncated",
                f"{cut:,} of {total:,} replies were cut off by the output limit, so a score measures that "
                "limit too. Raise model.max_out_len, or model.max_reasoning_len for a model that reasons, "
                "and see that the context window has room for them.",
            )
        if _clearly_over(0.05, counts["only reasoning"], total):
            yield (
                "reasoning_only",
                f"{counts['only reasoning']:,} of {total:,} replies ended after their reasoning, with no "
                "answer. A stop string may have ended the thinking, or the server took the answer for "
                "reasoning. Remove stops from model.extra_body, and check the server's reasoning parser.",
            )
        if _clearly_over(0.1, counts["empty"], total):
            yield (
                "empty",
                f"{counts['empty']:,} of {total:,} replies are empty. A stop string may match at the start, "
                "or the prompt may lack the model's chat template. Check model.stop, and see the prompt "
                "with dry_run=true.",
            )
        if _clearly_over(0.5, counts["unparsed"], total) and not tools_at_fault:
            remedy = (
                "The model may not call tools, or the server may not pass them on: try hbench check."
                if counts["offered"]
                else "Read some in the report. Then ask for the format in dataset.prompt, or choose an "
                "evaluator that reads them and score again with mode=eval."
            )
            yield (
                "unparsed",
                f"No answer was found in {counts['unparsed']:,} of {total:,} replies, so the score measures "
                f"their format. {remedy}",
            )

    def _about_answers(self) -> Iterator[_Finding]:
        if not (total := len(self._answers)):
            return
        [(answer, count)] = Counter(self._answers.values()).most_common(1)
        [(_, same_gold)] = Counter(str(self._golds[id]) for id in self._answers).most_common(1)
        # An evaluator may give a verdict as the answer, and then one answer is right for many golds.
        right = sum(draw.outcome == "correct" for draw in self._draws.values()) / len(self._draws)
        if (
            count >= _NEARLY_ALWAYS * total > max(same_gold, right * total)
            and _chance_of(count, total, same_gold / total) < _BY_CHANCE
        ):
            yield (
                "one_answer",
                f'The answer was "{answer[:40]}" for {count:,} of {total:,} questions, although the '
                "right ones vary. The score only shows how often that answer is right. The model may be too "
                "weak or broken, or may not see the question: look at the prompt with dry_run=true, and at "
                "the server's chat template.",
            )


def least_tokens(text: str) -> int:
    """About the fewest tokens that any tokenizer makes of `text`."""
    return len(_PIECE.findall(text))


@dataclass
class _Ceiling:
    """The prompts that share the highest count. A server that cuts to its window piles them up there."""

    tokens: int = 0
    prompts: int = 0
    already_cut: int = 0
    sizes: set[int] = field(default_factory=set)  # in bytes, of those whose length nobody chose
    longest: str = ""
    most_asked: int = 0

    def is_a_window(self, *, load_run: bool) -> bool:
        # Windows are round in binary, which a true count is about once in `roundness` times.
        roundness = self.tokens & -self.tokens
        if len(self.sizes) >= 3 and max(self.sizes) > 1.5 * min(self.sizes):
            return True
        if len(self.sizes) >= 3 and roundness >= 256 and not load_run:  # whose prompts may be made to measure
            return True
        beyond_ascii = len(self.longest.encode(errors="replace")) - len(self.longest)
        likely = 0.9 * self.most_asked or least_tokens(self.longest) + beyond_ascii / 3
        return likely > self.tokens and roundness >= (1024 if self.prompts == 1 else 128)


class _CutPrompts:
    """Finds the prompts of which a server read only a part, with no tokenizer."""

    def __init__(self, *, load_run: bool) -> None:
        self._load_run = load_run
        self._ceiling = _Ceiling()
        self._cut = 0
        self._worst = (0, "")  # the count and text of the longest prompt that was cut

    def add(self, text: str, counted: int, asked: int | None) -> None:
        """Take one prompt, the server's count of it, and the length that it was made to have, if any."""
        if counted < _SMALLEST_WINDOW:
            return
        size = len(text.encode(errors="replace"))
        expected = asked or (least_tokens(text) if size > _USUAL_BYTES_PER_TOKEN * counted else 0)
        if cut := counted < _FAR_FEWER * expected:
            self._cut += 1
            if len(text) > len(self._worst[1]):
                self._worst = (counted, text)
        if counted > self._ceiling.tokens:
            self._ceiling = _Ceiling(counted)
        if counted == (ceiling := self._ceiling).tokens:
            ceiling.prompts += 1
            ceiling.already_cut += cut
            ceiling.longest = max(ceiling.longest, text, key=len)
            ceiling.most_asked = max(ceiling.most_asked, asked or 0)
            if not asked:
                ceiling.sizes.add(size)

    def found(self) -> tuple[int, int, int] | None:
        """How many were cut, and the count and characters of the longest. None if none was."""
        ceiling, cut, (counted, text) = self._ceiling, self._cut, self._worst
        if ceiling.is_a_window(load_run=self._load_run):
            cut += ceiling.prompts - ceiling.already_cut
            counted, text = ceiling.tokens, ceiling.longest
        return (cut, counted, len(text)) if cut else None


def _text_of(prediction: Prediction) -> str:
    return "\n".join(message.content for message in as_messages(prediction.prompt))


def _clearly_over(share: float, count: int, total: int) -> bool:
    """Whether the 95% Wilson interval of count / total lies above `share`."""
    return count >= _FEWEST and count - share * total > _Z * math.sqrt(total * share * (1 - share))


def _chance_of(count: int, total: int, share: float) -> float:
    """Chernoff's bound on the chance of `count` or more in `total` draws, each of chance `share`."""
    parts = ((count, share), (total - count, 1 - share))
    return math.exp(-sum(n * math.log(n / total / chance) for n, chance in parts if n))
