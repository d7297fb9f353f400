"""LongBench and LongBench v2, whose texts can lose their middle to fit a window."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from hbench._settings import PositiveInt
from hbench.datasets.benchmark.loader import Benchmark
from hbench.errors import InputError
from hbench.files import Row, read_json
from hbench.files.tokenizer import load_tokenizer
from hbench.records import Sample

_MOST_CHARACTERS_A_TOKEN = 16  # on average, so that only the ends of a very long text need be tokenized

_READ = "Read this text.\n\n{context}\n\n"
_QA = _READ + "Answer from the text, in as few words as will do.\nQuestion: {input}\nAnswer:"
_SUMMARY = _READ + "Summarise it in about a page.\nSummary:"
_EXAMPLES = "Continue as in the examples, with the last answer only.\n\n{context}\n\n{input}"
_CODE = "Write the line of code that comes next.\n{context}{input}The next line:\n"
# For each task, the authors' output limit, and the prompt for a copy of the data that lacks theirs.
_TASKS = {
    "narrativeqa": (128, _QA),
    "qasper": (128, _QA.replace("will do.", 'will do, or with "yes", "no" or "unanswerable".')),
    "multifieldqa_en": (64, _QA),
    "multifieldqa_zh": (64, "阅读材料：\n\n{context}\n\n根据材料作答，越简短越好。\n问题：{input}\n答案："),
    "hotpotqa": (32, _QA),
    "2wikimqa": (32, _QA),
    "musique": (32, _QA),
    "dureader": (128, "阅读材料：\n\n{context}\n\n根据材料作答。\n问题：{input}\n答案："),
    "gov_report": (512, _SUMMARY),
    "qmsum": (512, _QA.replace("as few words as will do", "a few sentences")),
    "multi_news": (512, _SUMMARY),
    "vcsum": (512, "阅读会议记录：\n\n{context}\n\n用一段话概括这次会议。\n概要："),
    "trec": (64, _EXAMPLES),
    "triviaqa": (32, _EXAMPLES),
    "samsum": (128, _EXAMPLES),
    "lsht": (64, "仿照示例，只写出最后一条新闻的类别。\n\n{context}\n\n{input}"),
    "passage_count": (
        32,
        "Some of these paragraphs are repeats.\n\n{context}\n\n"
        "How many different paragraphs are there? Write only the number.\nAnswer:",
    ),
    "passage_retrieval_en": (
        32,
        "{context}\n\nThis is a summary of one of the paragraphs above:\n{input}\n\n"
        'Which one? Write only "Paragraph" and its number.\nAnswer:',
    ),
    "passage_retrieval_zh": (
        32,
        "{context}\n\n这是上文某一段的摘要：\n{input}\n\n它是哪一段？只写“段落”和编号。\n答案：",
    ),
    "lcc": (64, _CODE),
    "repobench-p": (64, _CODE),
}


@dataclass(kw_only=True)
class LongTexts(Benchmark):
    """A benchmark with a long text in the field `context`."""

    max_context_len: PositiveInt | None = None  # in tokens; a longer text keeps its start and its end
    tokenizer: str | None = None

    @cached_property
    def samples(self) -> list[Sample]:
        if self.max_context_len and not self.tokenizer:
            raise InputError("dataset.max_context_len counts tokens. Set model.tokenizer.")
        whole = super().samples
        if self.max_context_len is None:
            return whole
        samples = [self._shortened(sample, self.max_context_len) for sample in whole]
        if cut := sum(new is not old for new, old in zip(samples, whole, strict=True)):
            self._note(
                f"{cut} of {len(whole)} texts lost their middle, to fit {self.max_context_len:,} tokens."
            )
        return samples

    def _shortened(self, sample: Sample, most: int) -> Sample:
        text, reach = sample.fields["context"], most * _MOST_CHARACTERS_A_TOKEN // 2
        ends = text if len(text) <= 2 * reach else text[:reach] + text[-reach:]
        offsets = load_tokenizer(self.tokenizer).encode(ends, add_special_tokens=False).offsets
        if len(offsets) > most:
            half = most // 2
            ends = ends[: offsets[half][0]] + ends[offsets[-half - 1][1] :]
        return sample if ends is text else sample.replace(fields=sample.fields | {"context": ends})


@dataclass(kw_only=True)
class LongBench(LongTexts):
    def rows(self, split: str, subset: str | None) -> list[Row] | None:
        rows = super().rows(split, subset)
        return None if rows and "pred" in rows[0].values else rows  # a model's outputs have the same names

    def sample(self, row: Row, id: str, subset: str | None) -> Sample:
        answers = row.require("answers")
        if not (isinstance(answers, list) and answers):
            raise row.error("is not a list of answers. Check dataset.path.", "answers")
        before, _, after = self._prompts[str(subset)].partition("{context}")
        question = str(row.require("input"))
        fields: dict[str, Any] = {"context": str(row.require("context")), "question": question}
        fields |= {"before": before.replace("{input}", question), "after": after.replace("{input}", question)}
        if classes := row.values.get("all_classes"):
            fields["classes"] = classes
        return Sample(id=id, fields=fields, gold=list(map(str, answers)), subset=subset)

    def usual_out_len(self, sample: Sample) -> int | None:
        return self.max_out_len or _TASKS[str(sample.subset)][0]

    @cached_property
    def _prompts(self) -> dict[str, str]:
        path = self.file("config/dataset2prompt.json", "dataset2prompt.json")
        if path is None:
            self._note("No dataset2prompt.json was found, so the prompts are hbench's, not the paper's.")
            return {task: prompt for task, (_, prompt) in _TASKS.items()}
        prompts = read_json(path)
        for task in _TASKS:
            if not isinstance(prompts, dict) or "{context}" not in str(prompts.get(task)):
                raise InputError(f"{path} has no prompt for {task}. Restore the authors' file, or remove it.")
        return dict(prompts)


def longbench_v2(row: Row) -> dict[str, Any]:
    return {"kind": f"{row.require('difficulty')}_{row.require('length')}"}
