"""Runs the code in a reply against a sample's tests."""

import builtins
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass, field

from hbench._process import usable_cores
from hbench._settings import PositiveFloat
from hbench.errors import InputError
from hbench.evaluators.base import Evaluator
from hbench.evaluators.extract.code import Solution, extract_code, names_defined, names_used
from hbench.evaluators.extract.text import is_in_doubt
from hbench.records import Prediction, Sample, Score
from hbench.sandbox import Sandbox, SandboxError, check_python, run_python


@dataclass(kw_only=True)
class CodeTests(Evaluator):
    """A sample's `test` field is Python that raises if the solution is wrong.

    Where there is a `stub`, the start of a function, a reply may give only that function's body.
    """

    metric: str = "pass@1"
    timeout_s: PositiveFloat = 3.0
    sandbox: Sandbox = field(default_factory=Sandbox)

    def scores(self, sample: Sample) -> bool:
        return super().scores(sample) or "test" in sample.fields

    def check(self, samples: Sequence[Sample]) -> None:
        for sample in samples:
            if not names_used(str(sample.fields.get("test") or "")):
                raise InputError(
                    f"Sample {sample.id} has no Python in a test column. Add it, or change the evaluator."
                )
        check_python(self.sandbox)

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        return self._tested(sample, prediction, _solution(sample, prediction))

    def score_all(self, pairs: Sequence[tuple[Sample, Prediction]]) -> Iterator[Score]:
        pool = ThreadPoolExecutor(self.sandbox.workers or usable_cores())
        try:
            # Only the waiting is done in threads: silencing the parser's warnings is not safe in them.
            running = [pool.submit(self._tested, *pair, _solution(*pair)) for pair in pairs]
            for future in as_completed(running):
                yield future.result()
        finally:
            pool.shutdown(cancel_futures=True)

    def notes(self) -> list[str]:
        return ["Model-written code ran without a sandbox."] * self.sandbox.unsafe_run_without_sandbox

    def _tested(self, sample: Sample, prediction: Prediction, solution: Solution | None) -> Score:
        if solution is None:
            return self.verdict(sample, prediction, None, False)
        stub = _stub(sample)
        if solution.continues:
            sources = [stub + solution.code]
        else:  # the stub's imports and helpers still hold
            sources = [f"{stub}    pass", solution.code] if stub else [solution.code]
        try:
            result = run_python(self.sandbox, [*sources, sample.fields["test"]], self.timeout_s)
        except SandboxError as error:
            return self.failure(sample, prediction, f"The sandbox failed: {error}")
        unfinished = prediction.cut_off and not solution.ended and not result.passed
        score = self.verdict(sample, prediction, None if unfinished else solution.code, result.passed)
        return score.replace(note=result.cause or None)


def _solution(sample: Sample, prediction: Prediction) -> Solution | None:
    prose_after_code = " ".join(prediction.text.split("```")[2::2])
    if prediction.cut_off and is_in_doubt(prose_after_code, 0):
        return None
    if entry_point := sample.fields.get("entry_point"):
        wanted = {entry_point}
    else:
        wanted = names_used(sample.fields["test"]) - names_defined(sample.fields["test"])
        # The reference solution tells the functions under test from the built-in ones.
        wanted = wanted & names_defined(str(sample.gold or "")) or wanted - set(dir(builtins))
    return extract_code(prediction.text, _stub(sample), wanted)


def _stub(sample: Sample) -> str:
    stub = str(sample.fields.get("stub") or "")
    return stub if stub.endswith("\n") or not stub else f"{stub}\n"
