"""MT-Bench: a judge rates each of two turns from 1 to 10."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from hbench._settings import PositiveInt
from hbench.errors import InputError
from hbench.evaluators.judge import Judge, filled
from hbench.records import Figure, Message, Prediction, Prompt, Sample, Score

_WITH_REFERENCE = ("math", "reasoning", "coding")
_SECOND_TURN = (
    "The user first asked:\n{question_1}\n\nThe assistant replied:\n{answer_1}\n\n"
    "The user then asked what follows. Only the reply to this is to be assessed.\n{question_2}"
)


@dataclass(kw_only=True)
class MTBench(Judge):
    """Uses the authors' prompts where the dataset brings them, and otherwise those of `Judge`."""

    scale: PositiveInt | None = 10

    fingerprint_id = "MTBench"

    def check(self, samples: Sequence[Sample]) -> None:
        if any(len(sample.turns) != 2 for sample in samples):
            raise InputError("evaluator=mt_bench needs conversations of two turns. Use evaluator=judge.")
        super().check(samples)

    def score_all(self, pairs: Sequence[tuple[Sample, Prediction]]) -> Iterator[Score]:
        cause = "The prediction lacks a turn. Run inferencer=multi_turn with inferencer.infer_mode=every."
        yield from (self.failure(*pair, cause) for pair in pairs if len(pair[1].turns) != 2)
        yield from super().score_all([pair for pair in pairs if len(pair[1].turns) == 2])

    def prompts(self, sample: Sample, prediction: Prediction) -> list[Prompt]:
        first, second = sample.turns
        answers = [reply.text for reply in prediction.turns]
        values = {"question": first.question, "question_1": first.question, "question_2": second.question}
        values |= {"answer": answers[0], "answer_1": answers[0], "answer_2": answers[1]}
        values |= {"ref_answer_1": first.reference or "", "ref_answer_2": second.reference or ""}
        guided = [sample.subset in _WITH_REFERENCE and bool(turn.reference) for turn in sample.turns]
        if authors := sample.fields.get("judge_prompts"):
            name = "single-math-v1" if all(guided) else "single-v1"
            return [
                [Message("system", system), Message("user", filled(template, values))]
                for system, template in (authors[name], authors[f"{name}-multi-turn"])
            ]
        questions = first.question, filled(_SECOND_TURN, values)
        return [
            filled(
                self.usual_prompt(has_reference),
                {"question": question, "reference": turn.reference, "reply": answer},
            )
            for question, turn, answer, has_reference in zip(
                questions, sample.turns, answers, guided, strict=True
            )
        ]

    def overall(
        self, pairs: Sequence[tuple[Sample, Prediction]], scores: Sequence[Score], folder: Path
    ) -> list[Figure]:
        judged = [score for score in scores if score.outcome == "scored"]
        turns = [
            self.mean_rating(f"rating_turn_{turn + 1}", [(score.id, score.answer[turn]) for score in judged])
            for turn in range(2)
        ]
        return [*super().overall(pairs, scores, folder), *turns]
