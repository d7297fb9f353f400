"""Runs the code in a reply against a sample's tests."""

import builtins
import re
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from hbench._process import usable_cores
from hbench._settings import PositiveFloat
from hbench.errors import InputError
from hbench.evaluators.base import Evaluator
from hbench.evaluators.extract.code import Solution, extract_code, names_defined, names_used
from hbench.evaluators.extract.text import is_in_doubt
from hbench.records import Prediction, Sample, Score
from hbench.sandbox import Sandbox, SandboxError, check_python, run_python
from hbench.sandbox.program import python_notes

# What a checker raises when the benchmark's own solution or query fails.
_REFERENCE_FAILED = "ReferenceFailedError: "
_ANOTHER_WAY = re.compile(r"(?:or|alternatively)[,:]?", re.IGNORECASE)  # takes nothing back


@dataclass(frozen=True)
class Trial:
    """How a solution fared."""

    passed: bool
    cause: str = ""
    metrics: dict[str, float | tuple[float, float]] = field(default_factory=dict)


@dataclass(kw_only=True)
class Sandboxed(Evaluator):
    """Scores a reply by running what it wrote. A subclass writes `_extract` and `_run`."""

    metric: str = "pass@1"
    timeout_s: PositiveFloat = 3.0
    sandbox: Sandbox = field(default_factory=Sandbox)

    def check(self, samples: Sequence[Sample]) -> None:
        check_python(self.sandbox)

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        solution = self._extract(sample, prediction)
        return self._score(sample, prediction, solution, self._tried(sample, solution))

    def score_all(self, pairs: Sequence[tuple[Sample, Prediction]]) -> Iterator[Score]:
        pool = ThreadPoolExecutor(self.sandbox.workers or usable_cores())
        # Draws that wrote the same code share one run.
        trials: dict[tuple[int, Solution | None], Future[Trial | SandboxError]] = {}
        waiting: dict[Future[Trial | SandboxError], list[tuple[Sample, Prediction, Solution | None]]] = {}
        try:
            # Only the waiting is done in threads: silencing the parser's warnings is not safe in them.
            for sample, prediction in pairs:
                solution = self._extract(sample, prediction)
                if (key := (id(sample), solution)) not in trials:
                    trials[key] = pool.submit(self._tried, sample, solution)
                waiting.setdefault(trials[key], []).append((sample, prediction, solution))
            for trial in as_completed(waiting):
                yield from (self._score(*draw, trial.result()) for draw in waiting[trial])
        finally:
            pool.shutdown(cancel_futures=True)

    def notes(self) -> list[str]:
        return python_notes(self.sandbox)

    @abstractmethod
    def _extract(self, sample: Sample, prediction: Prediction) -> Solution | None: ...

    @abstractmethod
    def _run(self, sample: Sample, solution: Solution) -> Trial:
        """Raises `SandboxError` for a failure that says nothing about the solution."""

    def _run_checker(self, name: str, time_s: float, **arguments: Any) -> Trial:
        """Call `check` of the module `name` in `checkers/`, inside the sandbox."""
        sources = [_checker(name), "check(**arguments)"]
        result = run_python(self.sandbox, sources, time_s, {"arguments": arguments})
        if result.cause.startswith(_REFERENCE_FAILED):
            raise SandboxError(result.cause.removeprefix(_REFERENCE_FAILED))
        return Trial(result.passed, result.cause.removeprefix("AssertionError: "))

    def _require(self, samples: Sequence[Sample], name: str, benchmark: str) -> None:
        if any(name not in sample.fields for sample in samples):
            raise InputError(f"{type(self).__name__} scores only {benchmark}. Choose another evaluator.")

    def _tried(self, sample: Sample, solution: Solution | None) -> Trial | SandboxError:
        try:
            return self._run(sample, solution) if solution else Trial(False)
        except SandboxError as error:
            return error

    def _score(
        self, sample: Sample, prediction: Prediction, solution: Solution | None, trial: Trial | SandboxError
    ) -> Score:
        if isinstance(trial, SandboxError):
            return self.failure(sample, prediction, f"The sandbox failed: {trial}")
        finished = solution and (solution.ended or trial.passed or not prediction.cut_off)
        score = self.verdict(
            sample, prediction, solution.code if solution and finished else None, trial.passed
        )
        return score.replace(note=trial.cause or None, metrics=dict(trial.metrics))


@dataclass(kw_only=True)
class CodeTests(Sandboxed):
    """A sample's `test` field is Python that raises if the solution is wrong.

    Where there is a `stub`, the start of a function, a reply may give only that function's body.
    """

    def scores(self, sample: Sample) -> bool:
        return super().scores(sample) or "test" in sample.fields

    def check(self, samples: Sequence[Sample]) -> None:
        for sample in samples:
            if not names_used(str(sample.fields.get("test") or "")):
                raise InputError(
                    f"Sample {sample.id} has no Python in a test column. Add it, or change the evaluator."
                )
        super().check(samples)

    def _extract(self, sample: Sample, prediction: Prediction) -> Solution | None:
        if was_still_thinking(prediction):
            return None
        if entry_point := sample.fields.get("entry_point"):
            wanted = {entry_point}
        else:
            wanted = names_used(sample.fields["test"]) - names_defined(sample.fields["test"])
            # The reference solution tells the functions under test from the built-in ones.
            wanted = wanted & names_defined(str(sample.gold or "")) or wanted - set(dir(builtins))
        return extract_code(prediction.text, _stub(sample), wanted)

    def _run(self, sample: Sample, solution: Solution) -> Trial:
        sources = [*self._sources(sample, solution), sample.fields["test"]]
        result = run_python(self.sandbox, sources, self.timeout_s)
        return Trial(result.passed, result.cause)

    def _sources(self, sample: Sample, solution: Solution) -> list[str]:
        stub = _stub(sample)
        if solution.continues:
            return [stub + solution.code]
        # The stub's imports and helpers still hold.
        return [f"{stub}    pass", solution.code] if stub else [solution.code]


def was_still_thinking(prediction: Prediction) -> bool:
    """Whether the output limit ended a reply that had doubts about its code."""
    prose = (each for each in prediction.text.split("```")[2::2] if not _ANOTHER_WAY.fullmatch(each.strip()))
    return prediction.cut_off and is_in_doubt(" ".join(prose), 0)


@cache
def _checker(name: str) -> str:
    return (Path(__file__).with_name("checkers") / f"{name}.py").read_text("utf-8")


def _stub(sample: Sample) -> str:
    stub = str(sample.fields.get("stub") or "")
    return stub if stub.endswith("\n") or not stub else f"{stub}\n"
