"""LiveCodeBench's code-generation problems, whose private tests take gigabytes."""

import base64
import datetime
import json
import pickletools
import re
import zlib
from dataclasses import dataclass
from pathlib import Path

import msgspec

from hbench.datasets.benchmark.loader import Benchmark
from hbench.datasets.benchmark.stored import Stored
from hbench.errors import InputError
from hbench.files import Row, limits
from hbench.records import Sample

Test = tuple[str, str]  # input and output

_RELEASE = re.compile(r"release_v([1-9])|v([1-9])(?:_v([1-9]))?")
_LAST_RELEASE = 6
_PRIVATE = "private_test_cases"
_AROUND_A_STRING = {"PROTO", "FRAME", "MEMOIZE", "BINPUT", "PUT", "STOP"}


@dataclass(kw_only=True)
class LiveCodeBench(Benchmark):
    """`hub.config` is a release, such as `release_v5`, or what some releases added, such as `v5_v6`."""

    start_date: str | None = None  # of the contests to keep; both days are included
    end_date: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        config = (self.hub and self.hub.config) or f"release_v{_LAST_RELEASE}"
        found = _RELEASE.fullmatch(config)
        numbers = range(int(found[2] or 1), int(found[1] or found[3] or found[2]) + 1) if found else range(0)
        if not numbers:
            raise InputError(f"dataset.hub.config={config} is no release. Write release_v6, v6 or v5_v6.")
        added = " + ".join(f"test{number if number > 1 else ''}.jsonl" for number in numbers)
        self.files = self.files or [added, *["livecodebench.jsonl"] * (len(numbers) == _LAST_RELEASE)]
        self._days = _day(self.start_date, "start_date") or "0", _day(self.end_date, "end_date") or "9"

    def load(self) -> list[Sample]:
        samples = super().load()
        if self.start_date or self.end_date:
            if not all(re.fullmatch(r"\d{4}-\d\d-\d\d", sample.fields["date"]) for sample in samples):
                raise InputError(f"{self.local_path} lacks contest dates such as 2024-08-01. Use the hub's.")
            samples = [each for each in samples if self._days[0] <= each.fields["date"] <= self._days[1]]
            if not samples:
                raise InputError("No contest lies between dataset.start_date and end_date. Widen them.")
        if public := sum(not sample.fields["private_tests"] for sample in samples):
            self._note(
                f"{public:,} problems have only their public tests, which wrong solutions pass too, "
                "so the score is not comparable with published ones."
            )
        return samples

    def read(self, path: Path) -> list[Row]:
        """Read JSON Lines a line at a time, and leave the private tests on disk."""
        rows: list[Row] = []
        try:
            with path.open("rb") as file:
                start = 0
                for number, line in enumerate(file, 1):
                    if line.strip():
                        values = msgspec.json.decode(line, type=dict)
                        if values.get(_PRIVATE):
                            values[_PRIVATE] = Stored(path, start, line)
                        rows.append(Row(values, path, number))
                    start += len(line)
        except (OSError, ValueError, msgspec.DecodeError):  # another format, or a fault that it will name
            return super().read(path)
        return rows

    def sample(self, row: Row, id: str, subset: str | None) -> Sample:
        starter, private = row.require("starter_code") or "", row.values.get(_PRIVATE)
        public = row.require("public_test_cases")
        try:
            public = _tests(json.loads(public) if isinstance(public, str) else public)
            method = json.loads(row.values.get("metadata") or "{}").get("func_name")
            method = method or (re.findall(r"^ +def (\w+)\(self", starter, re.M)[-1] if starter else None)
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise row.error(f"not a row of {self.label} ({error!r}). Check dataset.path.") from None
        if not public and not private:
            self._note(f"Problem {id} has no tests, and is not scored.")
        fields = {
            "question": row.require("question_content"),
            "form": _AS_METHOD.format(starter.rstrip()) if method else _AS_PROGRAM,
            "method": method,
            "date": str(row.values.get("contest_date") or "")[:10],
            "public_tests": public,
            "private_tests": private,
            "tests_digest": private.digest if isinstance(private, Stored) else None,
        }
        return Sample(id=id, fields=fields, subset=subset)


_AS_PROGRAM = "The program reads standard input and writes to standard output."
_AS_METHOD = "Complete this class:\n```python\n{}\n```"


def tests_of(sample: Sample) -> list[Test]:
    """The public tests, then the private ones. Raises `OSError` or `ValueError` if they cannot be read."""
    private = sample.fields["private_tests"] or "[]"
    try:
        if isinstance(private, Stored):
            private = msgspec.json.decode(private.read())[_PRIVATE]
        if isinstance(private, str):
            private = json.loads(private if private.lstrip().startswith("[") else _unpacked(private))
        return [*sample.fields["public_tests"], *_tests(private)]
    except (LookupError, TypeError, zlib.error) as error:
        raise ValueError(repr(error)) from None


def _tests(cases: list[dict[str, str]]) -> list[Test]:
    return [(case["input"], case["output"]) for case in cases]


def _unpacked(text: str) -> str:
    """The string in base64 of zlib of a pickle. The pickle is only taken apart, never loaded."""
    pickled = zlib.decompressobj().decompress(base64.b64decode(text), limits.FILE_BYTES)
    held = [
        (operation.name, value)
        for operation, value, _ in pickletools.genops(pickled)
        if operation.name not in _AROUND_A_STRING
    ]
    if len(held) != 1 or "UNICODE" not in held[0][0]:
        raise ValueError("their pickle holds more than a string, and is not loaded")
    return str(held[0][1])


def _day(written: str | None, key: str) -> str | None:
    try:
        return datetime.date.fromisoformat(written).isoformat() if written else None
    except ValueError:
        raise InputError(f"dataset.{key}={written} is no date. Write it as 2024-08-01.") from None
