"""Scores LiveCodeBench's contest problems."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from hbench._settings import PositiveFloat
from hbench.datasets.benchmark.livecodebench import Test, tests_of
from hbench.evaluators.code import Sandboxed, Trial, was_still_thinking
from hbench.evaluators.extract.code import Solution, extract_code, extract_script
from hbench.records import Prediction, Sample
from hbench.sandbox import SandboxError

# The tests in one sandbox count against its memory, and a sleeping solution gets the time of them all.
_CHARACTERS_AT_ONCE = 16 << 20
_TESTS_AT_ONCE = 16


@dataclass(kw_only=True)
class ContestTests(Sandboxed):
    """A program that reads standard input, or a method of `Solution`, which must pass every test."""

    timeout_s: PositiveFloat = 6.0  # for each test

    def scores(self, sample: Sample) -> bool:
        return bool(sample.fields.get("public_tests", True) or sample.fields["private_tests"])

    def check(self, samples: Sequence[Sample]) -> None:
        self._require(samples, "public_tests", "livecodebench")
        super().check(samples)

    def _extract(self, sample: Sample, prediction: Prediction) -> Solution | None:
        if was_still_thinking(prediction):
            return None
        if method := sample.fields["method"]:
            return extract_code(prediction.text, "", {"Solution", method})
        return extract_script(prediction.text)

    def _run(self, sample: Sample, solution: Solution) -> Trial:
        try:
            tests = tests_of(sample)
        except (OSError, ValueError) as error:
            raise SandboxError(f"the tests cannot be read ({error})") from None
        for first, part in _parts(tests):
            trial = self._run_checker(
                "contest",
                (len(part) + 1) * self.timeout_s + 10,
                code=solution.code,
                method=sample.fields["method"],
                tests=part,
                first=first + 1,
                timeout_s=self.timeout_s,
            )
            if not trial.passed:
                return trial
        return Trial(True)


def _parts(tests: list[Test]) -> Iterator[tuple[int, list[Test]]]:
    """As many tests as one sandbox takes, and the place of the first."""
    first = characters = 0
    for end, test in enumerate(tests, 1):
        characters += sum(map(len, test))
        if characters >= _CHARACTERS_AT_ONCE or end in (first + _TESTS_AT_ONCE, len(tests)):
            yield first, tests[first:end]
            first, characters = end, 0
