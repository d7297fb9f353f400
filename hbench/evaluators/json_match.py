"""Scores a reply that is JSON: its validity, its schema, the whole value and each field."""

import json
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from typing import Any

from hbench._settings import as_list
from hbench.datasets.base import Dataset, schema_at
from hbench.errors import InputError
from hbench.evaluators.base import Evaluator, shortened
from hbench.evaluators.extract.json_values import extract_json, parse_json
from hbench.files import as_text, shown
from hbench.records import Prediction, Sample, Score

_Path = tuple[str, ...]
_MOST_FIELDS = 30
_ABSENT = object()


@dataclass(kw_only=True)
class JsonMatch(Evaluator):
    """The reply's JSON, equal to the gold value. Without gold answers, whether it is valid."""

    schema: Any = None  # a JSON Schema or its file; by default, the dataset's
    strict: bool = False  # the whole reply must be JSON, with no fence or prose
    ignore_case: bool = False  # of strings
    ignore_order: bool = False  # of arrays
    ignore_extra_keys: bool = False

    votes = True
    reads_json = True

    def __post_init__(self) -> None:
        self._schema = schema_at(self.schema, "evaluator.schema")
        self._fields: list[_Path] = []
        self._field_count = 0
        self._only_validity = False

    def suited_to(self, dataset: Dataset) -> Evaluator:
        suited = copy(self)
        suited._schema = self._schema or dataset.reply_schema
        suited._only_validity = all(sample.gold is None for sample in dataset.samples)
        if suited._only_validity and self.metric == "accuracy":
            suited.metric = "valid_schema" if suited._schema else "valid_json"
        counts = Counter[_Path]()
        for sample in dataset.samples:
            with suppress(ValueError):  # `check` names it
                counts.update(
                    list(dict.fromkeys(p for gold in suited._golds(sample) for p, _ in _fields(gold)))
                )
        commonest = dict(counts.most_common(_MOST_FIELDS))
        suited._fields, suited._field_count = [path for path in counts if path in commonest], len(counts)
        return suited

    def scores(self, sample: Sample) -> bool:
        return self._only_validity or sample.gold is not None

    def check(self, samples: Sequence[Sample]) -> None:
        for sample in samples:
            has = f"Sample {sample.id} has the answer {shown(sample.gold)}, which"
            try:
                golds = self._golds(sample)
            except ValueError as error:
                raise InputError(
                    f"{has} is not JSON ({error}). Correct it, or change the evaluator."
                ) from None
            if self.ignore_case or self.ignore_extra_keys or _is_list_of_texts(sample.gold, golds):
                continue
            for broken in filter(None, map(self._violation, golds)):
                raise InputError(f"{has} breaks the schema ({broken}). Correct one of them.")

    def score(self, sample: Sample, prediction: Prediction) -> Score:
        golds = self._golds(sample)
        try:
            value = extract_json(
                prediction.text, cut_off=prediction.cut_off, strict=self.strict, opens=self._opens(golds)
            )
        except ValueError as error:
            score = self.verdict(sample, prediction, None, False)
            return score.replace(
                note=f"No valid JSON: {error}.", metrics=self._metrics(golds, _ABSENT, False)
            )
        broken = self._violation(value)
        # The readers keep a list of plain values as their texts.
        as_read = value
        if _is_list_of_texts(sample.gold, golds) and isinstance(value, list):
            as_read = [as_text(item) for item in value]
        differences = min((list(self._differences(gold, as_read, ())) for gold in golds), key=len, default=[])
        faults = [f"It breaks the schema: {broken}"] * bool(broken) + differences[:10]
        answer = shortened(json.dumps(_tidied(value), ensure_ascii=False, sort_keys=True))
        score = self.verdict(sample, prediction, answer, not faults)
        return score.replace(note="; ".join(faults) or None, metrics=self._metrics(golds, value, not broken))

    def failure(self, sample: Sample, prediction: Prediction, cause: str) -> Score:
        metrics = self._metrics(self._golds(sample), _ABSENT, False)
        return super().failure(sample, prediction, cause).replace(metrics=metrics)

    def notes(self) -> list[str]:
        if self._only_validity:
            return ["There are no answers, so the score says only whether the replies have the right form."]
        if self._field_count > _MOST_FIELDS:
            return [f"Of {self._field_count:,} fields, the {_MOST_FIELDS} commonest have a row of their own."]
        return []

    def _golds(self, sample: Sample) -> list[Any]:
        """The accepted values. A list is one array, unless it can only be a list of alternatives."""
        gold = sample.gold
        if isinstance(gold, str):
            gold = parse_json(gold)
        elif isinstance(gold, list) and gold and all(isinstance(each, str) for each in gold):
            with suppress(ValueError):
                if all(isinstance(each, dict | list) for each in map(parse_json, gold)):
                    return list(map(parse_json, gold))
        elif gold is None:
            return []
        return as_list(gold) if (self._schema or {}).get("type") == "object" and gold != [] else [gold]

    def _opens(self, golds: Sequence[Any]) -> str:
        kind = (self._schema or {}).get("type")
        if any(isinstance(gold, list) for gold in golds) or kind == "array":
            return "["
        return "{" if golds or kind == "object" else "{["

    def _violation(self, value: Any) -> str | None:
        if self._schema is None:
            return None
        from hbench.files.schemas import violation  # slow to import

        return violation(self._schema, value)

    def _differences(self, gold: Any, value: Any, path: _Path) -> Iterator[str]:
        if isinstance(gold, dict) and isinstance(value, dict):
            for key in gold:
                yield from self._differences(gold[key], value.get(key, _ABSENT), (*path, key))
            extra = [] if self.ignore_extra_keys else [key for key in value if key not in gold]
            yield from (f"{_dotted((*path, key))} is extra" for key in extra)
        elif value is _ABSENT:
            yield f"{_dotted(path)} is missing"
        elif not self._equal(gold, value):
            yield f"{_dotted(path) or 'The value'} is {_brief(value)}, not {_brief(gold)}"

    def _equal(self, gold: Any, value: Any) -> bool:
        if isinstance(gold, dict) and isinstance(value, dict):
            return not any(self._differences(gold, value, ()))
        if isinstance(gold, list) and isinstance(value, list):
            if len(gold) != len(value) or not self.ignore_order:
                return len(gold) == len(value) and all(map(self._equal, gold, value))
            left = list(value)
            # The fullest first, since with ignore_extra_keys a sparse item could take its match.
            for item in sorted(gold, key=lambda item: -len(str(item))):
                if (at := next((n for n, each in enumerate(left) if self._equal(item, each)), None)) is None:
                    return False
                del left[at]
            return True
        if isinstance(gold, str) and isinstance(value, str):
            gold, value = (unicodedata.normalize("NFC", text) for text in (gold, value))
            return bool(gold.casefold() == value.casefold() if self.ignore_case else gold == value)
        return isinstance(gold, bool) == isinstance(value, bool) and bool(gold == value)

    def _metrics(self, golds: Sequence[Any], value: Any, conforms: bool) -> dict[str, Any]:
        metrics: dict[str, Any] = {"valid_json": float(value is not _ABSENT)}
        if self._schema:
            metrics["valid_schema"] = float(conforms)
        if self._fields:
            each = [{p: self._equal(wanted, _at(value, p)) for p, wanted in _fields(gold)} for gold in golds]
            right = max(each, key=lambda found: sum(found.values()) / max(1, len(found)), default={})
            metrics["fields"] = float(sum(right.values())), float(len(right))
            # A field counts only among the samples whose answer has it.
            for path in self._fields:
                metrics[f"field.{_dotted(path)}"] = float(right.get(path, False)), float(path in right)
        metrics.pop(self.metric, None)
        return metrics


def _is_list_of_texts(written: Any, golds: Sequence[Any]) -> bool:
    return isinstance(written, list) and golds == [written] and all(isinstance(e, str) for e in written)


def _fields(value: Any, path: _Path = ()) -> Iterator[tuple[_Path, Any]]:
    """Each value inside an object that is no object itself. An array is one field."""
    if isinstance(value, dict) and value:
        for key, inner in value.items():
            yield from _fields(inner, (*path, key))
    elif path:
        yield path, value


def _at(value: Any, path: _Path) -> Any:
    for key in path:
        value = value.get(key, _ABSENT) if isinstance(value, dict) else _ABSENT
    return value


def _tidied(value: Any) -> Any:
    """The value with 41.0 as 41, so that equal answers are one in a vote."""
    if isinstance(value, dict):
        return {key: _tidied(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_tidied, value))
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value


def _dotted(path: _Path) -> str:
    return ".".join(path)[:80]


def _brief(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 60 else f"{text[:57]}..."
