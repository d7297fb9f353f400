"""IFEval's four figures."""

from collections.abc import Sequence
from dataclasses import dataclass
from inspect import signature
from typing import Any

from hbench._text import suggest
from hbench.errors import InputError
from hbench.evaluators.base import Evaluator
from hbench.evaluators.instructions import CHECKS
from hbench.models.reasoning import split_reasoning
from hbench.records import Prediction, Sample, Score


@dataclass(kw_only=True)
class IFEval(Evaluator):
    """Right if the reply follows every instruction in `gold`: each an `id` with its check's parameters."""

    metric: str = "prompt_strict"

    def check(self, samples: Sequence[Sample]) -> None:
        for sample in samples:
            for instruction in sample.gold:
                name, parameters = _parts(instruction)
                if name not in CHECKS:
                    raise InputError(
                        f"Sample {sample.id} has the unknown instruction {name}. {suggest(name, CHECKS)}"
                    )
                try:
                    signature(CHECKS[name]).bind("", **parameters)
                    CHECKS[name]("-", **parameters)
                except (AttributeError, LookupError, TypeError) as error:
                    problem = f"Sample {sample.id} has kwargs that do not suit {name} ({error})."
                    raise InputError(f"{problem} Correct them.") from None

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        reply = split_reasoning(prediction.text)[1]
        variants = _loosened(reply)
        strict = [_follows(reply, instruction) for instruction in sample.gold]
        loose = [
            followed or any(_follows(variant, instruction) for variant in variants)
            for followed, instruction in zip(strict, sample.gold, strict=True)
        ]
        missed = [each["id"] for followed, each in zip(strict, sample.gold, strict=True) if not followed]
        score = self.verdict(sample, prediction, strict if reply.strip() else None, all(strict))
        note = f"Not followed: {', '.join(missed)}" if missed else None
        return score.replace(metrics=_metrics(strict, loose), note=note)

    def failure(self, sample: Sample, prediction: Prediction, cause: str) -> Score:
        """Its instructions stay in the denominators."""
        missed = [False] * len(sample.gold)
        return super().failure(sample, prediction, cause).replace(metrics=_metrics(missed, missed))


def _parts(instruction: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    return instruction["id"], {name: value for name, value in instruction.items() if name != "id"}


def _follows(reply: str, instruction: dict[str, Any]) -> bool:
    name, parameters = _parts(instruction)
    return bool(reply.strip()) and CHECKS[name](reply, **parameters)


def _loosened(reply: str) -> set[str]:
    """Without its first line, its last, its asterisks, or any mix of these."""
    lines = reply.split("\n")
    cuts = {"\n".join(kept).strip() for kept in (lines[1:], lines[:-1], lines[1:-1])} | {reply}
    return (cuts | {cut.replace("*", "") for cut in cuts}) - {reply}


def _metrics(strict: list[bool], loose: list[bool]) -> dict[str, float | tuple[float, float]]:
    return {
        "instruction_strict": (sum(strict), len(strict)),
        "prompt_loose": float(all(loose)),
        "instruction_loose": (sum(loose), len(loose)),
    }
