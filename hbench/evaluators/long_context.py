"""The metrics of long-context tasks: LongBench's, one for each kind of task, and RULER's recall."""

import re
import string
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from difflib import SequenceMatcher
from functools import cache
from typing import Any

from hbench._extras import require
from hbench.errors import InputError
from hbench.evaluators.base import Evaluator, references, shortened
from hbench.evaluators.extract.text import answer_part
from hbench.evaluators.short_answers import shared_f1, squad_words
from hbench.models.reasoning import split_reasoning
from hbench.records import Prediction, Sample, Score

# Several times what the tasks' output limits allow. Some of the authors' metrics take quadratic time.
_MOST_CHARACTERS = 10_000
_FEW_SHOT = ("trec", "triviaqa", "samsum", "lsht")


@dataclass(kw_only=True)
class Recall(Evaluator):
    """The share of the gold items that the reply names, as whole words."""

    metric: str = "recall"

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        text, cut_off = answer_part(prediction.text, prediction.cut_off)
        said = set(re.findall(r"[^\W_]+", re.sub(r"(?<=\d),(?=\d{3}\b)", "", text.lower())))
        golds = references(sample)
        found = [gold for gold in golds if gold.lower() in said]
        answer = shortened(text) if found or (text and not cut_off) else None
        return self.verdict(sample, prediction, answer, len(found) / len(golds))


def _word_f1(reply: str, gold: str, sample: Sample) -> float:
    return shared_f1(squad_words(reply), squad_words(gold))


def _chinese_f1(reply: str, gold: str, sample: Sample) -> float:
    def words(text: str) -> list[str]:
        bare = ("".join(filter(_is_word_part, word.lower())) for word in _segmenter().cut(text))
        return list(filter(None, bare))

    return shared_f1(words(reply), words(gold))


def _is_word_part(character: str) -> bool:
    plain = unicodedata.normalize("NFKC", character)
    is_mark = unicodedata.category(character)[0] == "P" and character not in "《·"  # which the authors keep
    return not (is_mark or character.isspace() or plain in string.punctuation)


def _rouge_l(reply: str, gold: str, sample: Sample) -> float:
    """By the `rouge` package, which counts each word once and so differs from rouge-score."""
    from rouge import Rouge

    try:
        return float(Rouge(metrics=["rouge-l"]).get_scores(reply, gold)[0]["rouge-l"]["f"])
    except (ValueError, RecursionError):  # no words, or a sentence of a thousand
        return 0.0


def _chinese_rouge_l(reply: str, gold: str, sample: Sample) -> float:
    return _rouge_l(" ".join(_segmenter().cut(reply)), " ".join(_segmenter().cut(gold)), sample)


def _classification(reply: str, gold: str, sample: Sample) -> float:
    named = [name for name in sample.fields.get("classes", [gold]) if name in reply]
    rivals = [name for name in named if name not in gold]
    return (gold in named) / (1 + len(rivals))


def _number_share(reply: str, gold: str, sample: Sample) -> float:
    numbers = re.findall(r"\d+", reply)
    return numbers.count(re.sub(r"\D", "", gold)) / max(1, len(numbers))


def _code_similarity(reply: str, gold: str, sample: Sample) -> float:
    lines = reply.lstrip("\n").split("\n")
    if reply == gold:  # even if it has a comment
        return 1.0
    line = next((each for each in lines if not any(mark in each for mark in ("`", "#", "//"))), "")
    return round(100 * SequenceMatcher(None, line, gold).ratio()) / 100 if line else 0.0


_QA = ("narrativeqa", "qasper", "multifieldqa_en", "hotpotqa", "2wikimqa", "musique", "triviaqa")
_METRICS: dict[str | None, Callable[[str, str, Sample], float]] = {
    **dict.fromkeys(_QA, _word_f1),
    "multifieldqa_zh": _chinese_f1,
    **dict.fromkeys(("gov_report", "qmsum", "multi_news", "samsum"), _rouge_l),
    **dict.fromkeys(("dureader", "vcsum"), _chinese_rouge_l),
    **dict.fromkeys(("trec", "lsht"), _classification),
    **dict.fromkeys(("passage_count", "passage_retrieval_en", "passage_retrieval_zh"), _number_share),
    **dict.fromkeys(("lcc", "repobench-p"), _code_similarity),
}
_LIBRARIES: dict[object, list[str]] = {
    _chinese_f1: ["jieba"],
    _rouge_l: ["rouge"],
    _chinese_rouge_l: ["jieba", "rouge"],
}


@cache
def _segmenter() -> Any:
    import jieba

    # Left to itself, it would load a cached dictionary that anyone can write, from the temporary folder.
    segmenter = jieba.Tokenizer()
    segmenter.FREQ, segmenter.total = segmenter.gen_pfdict(segmenter.get_dict_file())
    segmenter.initialized = True
    return segmenter


@dataclass(kw_only=True)
class LongBench(Evaluator):
    """The authors' metric for the sample's task, against the best of its gold answers."""

    metric: str = "score"

    def check(self, samples: Sequence[Sample]) -> None:
        for task in dict.fromkeys(sample.subset for sample in samples):
            if task not in _METRICS:
                raise InputError(f"LongBench has no task {task}. Choose another evaluator.")
            require(f"LongBench's {task}", *_LIBRARIES.get(_METRICS[task], ()), extra="longbench")

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        reply = split_reasoning(prediction.text)[1][:_MOST_CHARACTERS]
        if not reply:
            return self.verdict(sample, prediction, None, False)
        if sample.subset in _FEW_SHOT and reply not in references(sample):
            reply = reply.lstrip("\n").partition("\n")[0]  # a model goes on to write examples of its own
        grade = max(_METRICS[sample.subset](reply, gold, sample) for gold in references(sample))
        return self.verdict(sample, prediction, shortened(reply), float(grade))
