"""Do hbench and lm-eval's stock tasks give the same answer to each question? Nothing here is timed."""

import json
import shutil
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

import yaml

from bench import hub_rows, lm_eval_peer
from bench.hub_rows import Rows
from bench.targets import HBENCH, SHARED, WORK, Target

MODEL = "distilbert/distilgpt2"
ROWS = 200
_DATA = SHARED / "data"
_OPENCOMPASS = _DATA / "opencompass/data"


@dataclass
class Pairing:
    task_file: str  # lm-eval's
    rows: Rows  # as the hub has them
    entry: dict[str, Any]  # in hbench's `datasets`
    options_reordered: bool = False
    # hbench's own prompt is another, so it is given the words that lm-eval puts before this field, and this.
    borrowed_prompt: tuple[str, str] | None = None
    changes: dict[str, Any] = field(default_factory=dict)  # to the stock task


def _pairings() -> dict[str, Pairing]:
    pairings = {}
    for name, config, split, task_file in [
        ("hellaswag", "default", "validation", "hellaswag/hellaswag.yaml"),
        ("winogrande", "winogrande_xl", "validation", "winogrande/default.yaml"),
        ("piqa", "default", "validation", "piqa/piqa.yaml"),
        ("boolq", "boolq", "validation", "super_glue/boolq/default.yaml"),
        ("lambada", "default", "test", "lambada/lambada_openai.yaml"),
    ]:
        rows = getattr(hub_rows, name)(_DATA / name)[config][split]
        pairings[name] = Pairing(task_file, rows, {"dataset": name})
    for subset, splits in hub_rows.arc(_DATA / "arc").items():
        name = subset.lower().replace("-", "_")
        pairings[name] = Pairing(f"arc/{name}.yaml", splits["test"], {"dataset": "arc", "subsets": [subset]})
    return pairings | _in_opencompass() | _with_borrowed_prompts()


def _in_opencompass() -> dict[str, Pairing]:
    glue, pairings = hub_rows.super_glue(_OPENCOMPASS), {}
    # The stock ReCoRD task needs a module that transformers no longer has.
    for name in ("cb", "copa", "multirc", "rte", "wic", "wsc"):
        rows = glue["wsc.fixed" if name == "wsc" else name]["validation"]
        pairings[name] = Pairing(f"super_glue/{name}/default.yaml", rows, {"dataset": name})
    # The stock task lists "yes" first and takes the label for a place, so "no" counts for a right answer.
    pairings["multirc"].changes = {"doc_to_target": "{{1 - label}}"}
    for name, task_file, rows in [
        ("commonsense_qa", "commonsense_qa/default.yaml", hub_rows.commonsense_qa(_OPENCOMPASS)["default"]),
        ("openbookqa", "openbookqa/openbookqa.yaml", hub_rows.openbookqa(_OPENCOMPASS)["main"]),
        ("siqa", "siqa/siqa.yaml", hub_rows.siqa(_OPENCOMPASS)["default"]),
        ("story_cloze", "xstorycloze/default_en.yaml", hub_rows.xstory_cloze(_OPENCOMPASS)["en"]),
    ]:
        pairings[name] = Pairing(task_file, *rows.values(), {"dataset": name})
    # lm-eval asks only an article's last question, so each question is given an article of its own.
    race = [
        {"article": row["article"], "problems": repr([row])}
        for row in hub_rows.race(_OPENCOMPASS)["middle"]["test"]
    ]
    pairings["race"] = Pairing("race/race.yaml", race, {"dataset": "race", "subsets": ["middle"]})
    for subset in ("aqua-rat", "gaokao-history"):
        entry = {"dataset": "agieval", "subsets": [subset]}
        pairings[f"agieval_{subset.replace('-', '_')}"] = Pairing(
            f"agieval/{subset}.yaml", _agieval(subset), entry
        )
    return pairings


def _agieval(subset: str) -> Rows:
    """The hub's copy holds whole prompts, in the authors' zero-shot layout."""
    rows = []
    for row in hub_rows.jsonl(_OPENCOMPASS / f"AGIEval/data/v1/{subset}.jsonl"):
        question, options, last = row["question"], " ".join(row["options"]), "ABCDE"[len(row["options"]) - 1]
        english = f"Q: {question} Answer Choices: {options}\nA: Among A through {last}, the answer is"
        chinese = f"问题：{question} 选项：{options}\n答案：从A到{last}, 我们应选择"
        query = (row["passage"] or "") + (chinese if subset.startswith("gaokao") else english)
        rows.append({"query": query, "choices": row["options"], "gold": ["ABCDE".index(row["label"])]})
    return rows


def _with_borrowed_prompts() -> dict[str, Pairing]:
    truthful = hub_rows.truthfulqa(_DATA / "truthfulqa")["multiple_choice"]["validation"]
    pairings = {
        name: Pairing(
            f"truthfulqa/truthfulqa_{kind}.yaml",
            truthful,
            {"dataset": name},
            options_reordered=True,
            borrowed_prompt=("question", "{question}\nA: {answer_text}"),
        )
        for name, kind in (("truthfulqa", "mc1"), ("truthfulqa_mc2", "mc2"))
    }
    for name, task_file, subset, rows, column in [
        (
            "ceval",
            "ceval/ceval-valid_law.yaml",
            "law",
            hub_rows.ceval(_DATA / "ceval")["law"]["val"],
            "question",
        ),
        (
            "cmmlu",
            "cmmlu/cmmlu_logical.yaml",
            "logical",
            hub_rows.cmmlu(_DATA / "cmmlu")["logical"]["test"],
            "Question",
        ),
    ]:
        entry = {"dataset": name, "subsets": [subset], "retriever": "zero"}
        prompt = column, "{question}\n{options}\n答案： {answer}"
        pairings[name] = Pairing(
            task_file, rows, entry, borrowed_prompt=prompt, changes={"fewshot_split": None}
        )
    return pairings


def measure(rows: int = ROWS, only: Collection[str] = ()) -> Iterator[Target]:
    pairings = {name: each for name, each in _pairings().items() if not only or name in only}
    theirs = _lm_eval(pairings, rows)
    ours = _hbench(pairings, theirs)
    for name, pairing in pairings.items():
        yield from _compared(name, pairing, theirs[name], *ours[name])


def _compared(name: str, pairing: Pairing, theirs: Rows, predictions: Rows, scores: Rows) -> Iterator[Target]:
    by_id = {line["id"]: line for line in predictions}
    same = same_norm = 0
    widest = 0.0
    for sample, score in zip(theirs, scores, strict=True):
        logprobs, prediction = [float(option[0][0]) for option in sample["resps"]], by_id[score["id"]]
        if pairing.options_reordered:
            texts = [each["arg_1"].strip() for each in sample["arguments"].values()]
            logprobs = [
                logprobs[texts.index(text.strip())] for text in prediction["details"]["continuations"]
            ]
        widest = max(widest, *(abs(a - b) for a, b in zip(prediction["logprobs"], logprobs, strict=True)))
        # LAMBADA has no options: its answer is whether greedy decoding writes the word.
        same_option = len(logprobs) == 1 or ord(score["answer"]) - ord("A") == logprobs.index(max(logprobs))
        same += same_option and abs(score["score"] - sample["acc"]) < 1e-3
        same_norm += "acc_norm" in sample and score["metrics"]["accuracy_norm"] == sample["acc_norm"]
    count, wanted = len(scores), "99%"
    yield Target(f"{name}, same answer", f"{same} of {count}", wanted, same >= 0.99 * count)
    if "acc_norm" in theirs[0]:
        yield Target(
            f"{name}, same normalised verdict", f"{same_norm} of {count}", wanted, same_norm >= 0.99 * count
        )
    yield Target(f"{name}, largest difference in log-probability", f"{widest:.1e}")


def _lm_eval(pairings: dict[str, Pairing], rows: int) -> dict[str, Rows]:
    """Kept between runs, since a pinned lm-eval on fixed rows does not change."""
    folder = WORK / "agreement" / f"lm-eval-{lm_eval_peer.VERSION}-{rows}"
    usual = {"tag": None, "training_split": None, "validation_split": None, "test_split": "test"}
    tasks = {
        f"peer_{name}": (
            {"include": lm_eval_peer.install() / "tasks" / each.task_file} | usual | each.changes,
            {"test": each.rows[:rows]},
        )
        for name, each in pairings.items()
        if not (folder / f"peer_{name}.json").exists()
    }
    for task, run in lm_eval_peer.run_together(tasks, folder, model=MODEL).items() if tasks else ():
        (folder / f"{task}.json").write_text(json.dumps(run.samples))
    return {name: json.loads((folder / f"peer_{name}.json").read_text()) for name in pairings}


def _hbench(pairings: dict[str, Pairing], theirs: dict[str, Rows]) -> dict[str, list[Rows]]:
    """Each set's predictions and scores."""
    folder = WORK / "agreement" / "hbench"
    shutil.rmtree(folder, ignore_errors=True)
    entries = []
    for name, pairing in pairings.items():
        entries.append(pairing.entry | {"label": name, "inferencer": "ppl", "limit": len(theirs[name])})
        if pairing.borrowed_prompt:
            (column, rest), first = pairing.borrowed_prompt, theirs[name][0]
            before = first["arguments"]["gen_args_0"]["arg_0"].rpartition(first["doc"][column].strip())[0]
            entries[-1]["prompt"] = {"ppl": before + rest}
    (folder / "experiment").mkdir(parents=True)
    experiment = "# @package _global_\n" + yaml.safe_dump({"datasets": entries})
    (folder / "experiment/agreement.yaml").write_text(experiment)
    lm_eval_peer.timed(
        [
            *(*HBENCH, "--config-dir", folder, "experiment=agreement", f"data_root={_DATA}"),
            *(
                f"model.name={MODEL}",
                "model.dtype=float32",
                f"run_dir={folder / 'run'}",
                "mlflow.enabled=false",
            ),
        ]
    )
    return {
        name: [
            hub_rows.jsonl(next(folder.glob(f"run/{kind}/*/{name}.jsonl")))
            for kind in ("predictions", "scores")
        ]
        for name in pairings
    }
