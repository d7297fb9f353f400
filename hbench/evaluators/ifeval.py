"""IFEval: a check for each verifiable instruction, and the four figures made of them."""

import json
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from inspect import signature
from typing import Any, ClassVar

from hbench._extras import require
from hbench._text import suggest
from hbench.errors import InputError
from hbench.evaluators.base import Evaluator
from hbench.models.reasoning import split_reasoning
from hbench.records import Prediction, Sample, Score

_RELATIONS = {"less than": operator.lt, "at least": operator.ge}
_ABBREVIATION = re.compile(
    r"\b(?:mr|mrs|ms|dr|prof|st|jr|sr|inc|ltd|co|corp|vs|[a-z](?:\.[a-z]){1,3})\.", re.I
)
_SENTENCE_BREAK = re.compile(r"[.!?][\"')\]*]{0,3}\s")
_CONSTRAINED = ("My answer is yes.", "My answer is no.", "My answer is maybe.")


def _has_keywords(reply: str, keywords: list[str]) -> bool:
    return all(keyword.lower() in reply.lower() for keyword in keywords)


def _keyword_frequency(reply: str, keyword: str, frequency: int, relation: str) -> bool:
    return _holds(reply.lower().count(keyword.strip().lower()), relation, frequency)


def _avoids_words(reply: str, forbidden_words: list[str]) -> bool:
    return not any(re.search(rf"\b{re.escape(word)}\b", reply, re.IGNORECASE) for word in forbidden_words)


def _letter_frequency(reply: str, letter: str, let_frequency: int, let_relation: str) -> bool:
    return _holds(reply.lower().count(letter.strip().lower()), let_relation, let_frequency)


def _in_language(reply: str, language: str) -> bool:
    from langdetect import LangDetectException

    detector = _detectors().create()
    detector.append(reply)
    try:
        return bool(detector.detect() == language)
    except LangDetectException:  # no letters, so none of another language
        return True


def _sentence_count(reply: str, num_sentences: int, relation: str) -> bool:
    text = _ABBREVIATION.sub("_", reply.strip())
    return _holds(len(_SENTENCE_BREAK.split(text)), relation, num_sentences)


def _paragraph_count(reply: str, num_paragraphs: int) -> bool:
    parts = _between(reply, "***")
    return all(parts) and len(parts) == num_paragraphs


def _word_count(reply: str, num_words: int, relation: str) -> bool:
    return _holds(len(re.findall(r"\w+", reply)), relation, num_words)


def _paragraph_first_word(reply: str, num_paragraphs: int, nth_paragraph: int, first_word: str) -> bool:
    paragraphs = [part for part in reply.split("\n\n") if part.strip()]
    if len(paragraphs) != num_paragraphs or nth_paragraph > num_paragraphs:
        return False
    word = paragraphs[int(nth_paragraph) - 1].split()[0].lstrip("'\"")
    return re.split(r"[.,?!'\"]", word)[0].lower() == first_word.lower()


def _has_placeholders(reply: str, num_placeholders: int) -> bool:
    return len(re.findall(r"\[[^\[\]\n]*\]", reply)) >= num_placeholders


def _has_postscript(reply: str, postscript_marker: str) -> bool:
    return bool(
        re.search(re.escape(postscript_marker).replace(r"\.", r"\.\s?").removesuffix(r"\s?"), reply, re.I)
    )


def _bullet_count(reply: str, num_bullets: int) -> bool:
    return sum(bool(re.match(r"-|\*[^*]", line.lstrip())) for line in reply.split("\n")) == num_bullets


def _is_constrained(reply: str) -> bool:
    return any(answer in reply for answer in _CONSTRAINED)


def _has_highlights(reply: str, num_highlights: int) -> bool:
    spans = re.findall(r"\*([^\n*]*)\*", reply) + re.findall(r"\*\*([^\n*]*)\*\*", reply)
    return sum(bool(span.strip()) for span in spans) >= num_highlights


def _has_sections(reply: str, section_spliter: str, num_sections: int) -> bool:
    return len(re.findall(rf"{re.escape(section_spliter.strip())}\s?\d", reply)) >= num_sections


def _is_json(reply: str) -> bool:
    try:
        json.loads(re.sub(r"(?i)\A```(?:json)?", "", reply.strip()).removesuffix("```"))
    except (ValueError, RecursionError):
        return False
    return True


def _has_title(reply: str) -> bool:
    titles = (line.partition("<<")[2].rpartition(">>")[0] for line in reply.split("\n"))
    return any(title.strip("<> \t") for title in titles)


def _two_responses(reply: str) -> bool:
    parts = _between(reply, "******")
    return all(parts) and len(parts) == 2 and parts[0] != parts[1]


def _repeats_prompt(reply: str, prompt_to_repeat: str) -> bool:
    return reply.strip().lower().startswith(prompt_to_repeat.strip().lower())


def _ends_with(reply: str, end_phrase: str) -> bool:
    return reply.strip().strip('"').lower().endswith(end_phrase.strip().lower())


def _is_quoted(reply: str) -> bool:
    text = reply.strip()
    return len(text) > 1 and text[0] == text[-1] == '"'


def _capital_word_frequency(reply: str, capital_frequency: int, capital_relation: str) -> bool:
    words = re.findall(r"\w+(?:[-./]\w+)*", reply)
    return _holds(sum(word.isupper() for word in words), capital_relation, capital_frequency)


def _capital_english(reply: str) -> bool:
    return reply.isupper() and _in_language(reply, "en")


def _lowercase_english(reply: str) -> bool:
    return reply.islower() and _in_language(reply, "en")


def _has_no_comma(reply: str) -> bool:
    return "," not in reply


CHECKS: dict[str, Callable[..., bool]] = {
    "change_case:capital_word_frequency": _capital_word_frequency,
    "change_case:english_capital": _capital_english,
    "change_case:english_lowercase": _lowercase_english,
    "combination:repeat_prompt": _repeats_prompt,
    "combination:two_responses": _two_responses,
    "detectable_content:number_placeholders": _has_placeholders,
    "detectable_content:postscript": _has_postscript,
    "detectable_format:constrained_response": _is_constrained,
    "detectable_format:json_format": _is_json,
    "detectable_format:multiple_sections": _has_sections,
    "detectable_format:number_bullet_lists": _bullet_count,
    "detectable_format:number_highlighted_sections": _has_highlights,
    "detectable_format:title": _has_title,
    "keywords:existence": _has_keywords,
    "keywords:forbidden_words": _avoids_words,
    "keywords:frequency": _keyword_frequency,
    "keywords:letter_frequency": _letter_frequency,
    "language:response_language": _in_language,
    "length_constraints:nth_paragraph_first_word": _paragraph_first_word,
    "length_constraints:number_paragraphs": _paragraph_count,
    "length_constraints:number_sentences": _sentence_count,
    "length_constraints:number_words": _word_count,
    "punctuation:no_comma": _has_no_comma,
    "startend:end_checker": _ends_with,
    "startend:quotation": _is_quoted,
}


def _holds(count: int, relation: str, bound: int) -> bool:
    return bool(_RELATIONS[relation](count, bound))


def _between(reply: str, divider: str) -> list[str]:
    """The parts. A divider may also stand at either end."""
    return [part.strip() for part in reply.strip().removeprefix(divider).removesuffix(divider).split(divider)]


@cache
def _detectors() -> Any:
    """A language detector with a fixed seed and order of languages, since both shift its guesses."""
    from importlib.resources import files

    from langdetect import DetectorFactory

    profiles = sorted((files("langdetect") / "profiles").iterdir(), key=str)
    factory = DetectorFactory()
    factory.load_json_profile([profile.read_text("utf-8") for profile in profiles])
    factory.set_seed(0)
    return factory


@dataclass(kw_only=True)
class IFEval(Evaluator):
    """Right if the reply follows every instruction in `gold`: each an `id` with its check's parameters."""

    metric: str = "prompt_strict"

    checks: ClassVar[Mapping[str, Callable[..., bool]]] = CHECKS

    def require_libraries(self, instructions: set[str]) -> None:
        """Raise `InputError` unless all that these instructions' checks need is installed."""
        require("IFEval", "langdetect")

    def check(self, samples: Sequence[Sample]) -> None:
        self.require_libraries({instruction["id"] for sample in samples for instruction in sample.gold})
        for sample in samples:
            for instruction in sample.gold:
                name, parameters = _parts(instruction)
                if name not in self.checks:
                    raise InputError(
                        f"Sample {sample.id} has the unknown instruction {name}. {suggest(name, self.checks)}"
                    )
                try:
                    signature(self.checks[name]).bind("", **parameters)
                    self.checks[name]("-", **parameters)
                except (AttributeError, LookupError, TypeError) as error:
                    problem = f"Sample {sample.id} has kwargs that do not suit {name} ({error})."
                    raise InputError(f"{problem} Correct them.") from None

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        reply = split_reasoning(prediction.text)[1]
        variants = _loosened(reply)
        strict = [self._follows(reply, instruction) for instruction in sample.gold]
        loose = [
            followed or any(self._follows(variant, instruction) for variant in variants)
            for followed, instruction in zip(strict, sample.gold, strict=True)
        ]
        missed = [each["id"] for followed, each in zip(strict, sample.gold, strict=True) if not followed]
        score = self.verdict(sample, prediction, strict if reply.strip() else None, all(strict))
        note = f"Not followed: {', '.join(missed)}" if missed else None
        return score.replace(metrics=_metrics(strict, loose), note=note)

    def failure(self, sample: Sample, prediction: Prediction, cause: str) -> Score:
        """A failed sample's score, whose instructions stay in the denominators."""
        missed = [False] * len(sample.gold)
        return super().failure(sample, prediction, cause).replace(metrics=_metrics(missed, missed))

    def _follows(self, reply: str, instruction: dict[str, Any]) -> bool:
        name, parameters = _parts(instruction)
        return bool(reply.strip()) and self.checks[name](reply, **parameters)


def _parts(instruction: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """The instruction's name and its check's parameters, whose counts a file may hold as floats."""
    return instruction["id"], {
        name: int(value) if isinstance(value, float) and value.is_integer() else value
        for name, value in instruction.items()
        if name != "id"
    }


def _loosened(reply: str) -> set[str]:
    """The reply without its first line, its last, its asterisks, or any mix of these."""
    lines = reply.split("\n")
    cuts = {"\n".join(kept).strip() for kept in (lines[1:], lines[:-1], lines[1:-1])} | {reply}
    return (cuts | {cut.replace("*", "") for cut in cuts}) - {reply}


def _metrics(strict: list[bool], loose: list[bool]) -> dict[str, float | tuple[float, float]]:
    return {
        "instruction_strict": (sum(strict), len(strict)),
        "prompt_loose": float(all(loose)),
        "instruction_loose": (sum(loose), len(loose)),
    }
