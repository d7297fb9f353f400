"""Scores HumanEval+ and MBPP+, whose expected results come from a reference solution."""

from collections.abc import Sequence
from dataclasses import dataclass

from hbench._settings import PositiveFloat
from hbench.evaluators.code import CodeTests, Sandboxed, Trial
from hbench.evaluators.extract.code import Solution
from hbench.records import Sample

_BACKSTOP_S = 180  # for the reference solution's time as well, and for a solution that sleeps


@dataclass(kw_only=True)
class EvalPlus(CodeTests):
    """A solution passes if it agrees with the reference on the original inputs and on the added ones."""

    timeout_s: PositiveFloat = 2.0  # for one input, or four times the reference's time if that is more

    def check(self, samples: Sequence[Sample]) -> None:
        self._require(samples, "plus_inputs", "humaneval_plus and mbpp_plus")
        Sandboxed.check(self, samples)

    def _run(self, sample: Sample, solution: Solution) -> Trial:
        if "base_inputs" not in sample.fields:  # the hub's copy does not tell them apart
            return self._on(sample, solution, "plus_inputs")
        base = self._on(sample, solution, "base_inputs")
        both = self._on(sample, solution, "plus_inputs") if base.passed else base
        return Trial(both.passed, both.cause, {"base_pass@1": float(base.passed)})

    def _on(self, sample: Sample, solution: Solution, inputs: str) -> Trial:
        fields = sample.fields
        return self._run_checker(
            "differential",
            _BACKSTOP_S + self.timeout_s,
            solution=self._sources(sample, solution),
            reference=fields.get("stub", "") + sample.gold,
            entry_point=fields["entry_point"],
            inputs=fields[inputs],
            is_json="base_inputs" in fields,
            mbpp_task=fields.get("mbpp_task"),
            atol=fields["atol"],
            timeout_s=self.timeout_s,
        )
