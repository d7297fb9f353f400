"""AGIEval and GAOKAO-Bench: exam papers whose questions are of several kinds."""

import re
from pathlib import Path
from string import ascii_uppercase

from hbench.datasets.benchmark.loader import Benchmark
from hbench.files import Row
from hbench.records import Sample

_OPTION_LABEL = re.compile(r"\A\s*(\([A-G]\)|[A-G][.．、 ])\s*")
_SEVERAL_RIGHT = ("gaokao-physics", "jec-qa-ca", "jec-qa-kd")
_AGIEVAL_ASKS = {
    ("en", "one"): "Answer with the letter of the correct option.",
    ("en", "open"): "Reason step by step, then give the answer in \\boxed{}.",
    ("zh", "one"): "请回答正确选项的字母。",
    ("zh", "several"): "正确选项可能不止一个。请以“答案：”开头，写出所有正确选项的字母。",
    ("zh", "open"): "请逐步推理，再把答案写在 \\boxed{} 中，多个答案用分号隔开。",
}
# The layout in which the authors score options by likelihood.
_AGIEVAL_QUERIES = {
    "en": "{passage}Q: {question} Answer Choices: {options}\nA: Among A through {last}, the answer is",
    "zh": "{passage}问题：{question} 选项：{options}\n答案：从A到{last}, 我们应选择",
}
_GAOKAO_ASKS = {
    "one": "请从A、B、C、D中选出一项。先写出思考过程，最后另起一行，在“【答案】”后写出所选的字母。",
    "several": "正确选项可能不止一个。先写出思考过程，最后另起一行，在“【答案】”后写出所有正确选项的字母。",
    "parts": "本题共有{count}个小题，每题选一项。先写出思考过程，最后另起一行，"
    "在“【答案】”后按顺序写出这{count}个字母，用空格隔开。",
}


class AgiEval(Benchmark):
    """A sample's `kind` is `one`, `several` (every right option must be named) or `open`."""

    def rows(self, split: str, subset: str | None) -> list[Row] | None:
        rows = super().rows(split, subset)
        return rows and [row for row in rows if row.values.get("label") != []]  # such a row has no answer

    def sample(self, row: Row, id: str, subset: str | None) -> Sample:
        name = subset or ""
        chinese = name.startswith(("gaokao", "jec")) and name != "gaokao-english"
        language = "zh" if chinese or name.endswith("-zh") else "en"
        passage, question = row.values.get("passage") or "", row.require("question")
        # An option keeps its label, which the published scores by likelihood include.
        lettered = zip(ascii_uppercase, row.values.get("options") or (), strict=False)
        options = tuple(f"({letter}){_OPTION_LABEL.sub('', text)}" for letter, text in lettered)
        gold: str | list[str]
        if options:
            letters = re.findall("[A-G]", "".join(map(str, row.require("label"))))
            if not letters:
                raise row.error("names no option. Correct it.", "label")
            gold = letters if len(letters) > 1 else letters[0]
            kind = "several" if name in _SEVERAL_RIGHT else "one"
            query = _AGIEVAL_QUERIES[language].format(
                passage=passage,
                question=question,
                options=" ".join(options),
                last=ascii_uppercase[len(options) - 1],
            )
        else:
            gold, kind = str(row.require("answer")), "open"
            query = f"{passage}{question}\n{'答案：' if language == 'zh' else 'Answer:'}"
        fields = {
            "question": f"{passage}\n{question}".strip(),
            "instruction": _AGIEVAL_ASKS[language, kind],
            "query": query,
            "listed": "".join(f"{option}\n" for option in options),
            "kind": kind,
        }
        return Sample(id=id, fields=fields, gold=gold, options=options, subset=subset)


class Gaokao(Benchmark):
    """A sample's `kind` is `one`, `several` or `parts`. Its gold answer has a word for each part."""

    def read(self, path: Path) -> list[Row]:
        rows = super().read(path)
        if len(rows) != 1 or not isinstance(examples := rows[0].values.get("example"), list):
            return rows
        return [Row(values, path, number, "item") for number, values in enumerate(examples, 1)]

    def sample(self, row: Row, id: str, subset: str | None) -> Sample:
        answers = row.require("standard_answer" if "standard_answer" in row.values else "answer")
        if not isinstance(answers, list) or not re.fullmatch("[A-G]+( [A-G]+)*", " ".join(map(str, answers))):
            raise row.error("is not a list of options' letters. Correct it.", "answer")
        kind = "parts" if len(answers) > 1 else "several" if subset == "Physics_MCQs" else "one"
        fields = {
            "question": row.require("question").strip(),
            "instruction": _GAOKAO_ASKS[kind].format(count=len(answers)),
            "kind": kind,
            "points": float(row.number("score")),  # for each part
        }
        # The options stand in the question. Their letters are enough to rank them by likelihood.
        options = (
            tuple("ABCD") if len(gold := " ".join("".join(sorted(each)) for each in answers)) == 1 else ()
        )
        id = f"{subset}/{row.require('index')}"
        return Sample(id=id, fields=fields, gold=gold, options=options, subset=subset)
