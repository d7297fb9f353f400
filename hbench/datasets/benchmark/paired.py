"""Benchmarks whose inputs and references are two text files, line for line: Flores and LCSTS."""

from dataclasses import dataclass, field
from pathlib import Path

from hbench.datasets.benchmark.loader import Benchmark
from hbench.errors import InputError
from hbench.files import Row, read_text

_ENGLISH = "eng_Latn"
_DEVTEST_SENTENCES = 1012


def _paired(source: Path | None, target: Path | None) -> list[Row] | None:
    if source is None or target is None:
        return None
    texts, references = (read_text(path).rstrip().split("\n") for path in (source, target))
    if len(texts) != len(references):
        raise InputError(
            f"{source} has {len(texts):,} lines and {target.name} has {len(references):,}. "
            "Download both files again."
        )
    return [
        Row({"text": text.strip(), "reference": reference.strip()}, source, line)
        for line, (text, reference) in enumerate(zip(texts, references, strict=True), 1)
    ]


class Lcsts(Benchmark):
    def rows(self, split: str, subset: str | None) -> list[Row] | None:
        return _paired(self.file(f"{split}.src.txt"), self.file(f"{split}.tgt.txt"))


@dataclass(kw_only=True)
class Flores(Benchmark):
    """A subset is a direction, such as `eng_Latn-deu_Latn`: from and into English for each language."""

    languages: dict[str, str] = field(default_factory=dict)  # the name of each but English, by its code

    def __post_init__(self) -> None:
        super().__post_init__()
        pairs = (pair for code in self.languages for pair in ((_ENGLISH, code), (code, _ENGLISH)))
        self.all_subsets = self.all_subsets or list(map("-".join, pairs))

    def rows(self, split: str, subset: str | None) -> list[Row] | None:
        source, _, target = (subset or "").partition("-")
        rows = _paired(self.file(f"{source}.{split}"), self.file(f"{target}.{split}"))
        names = self.languages | {_ENGLISH: "English"}
        for row in rows or ():
            row.values |= {"source": names.get(source, source), "target": names.get(target, target)}
        if rows and split == "devtest" and len(rows) != _DEVTEST_SENTENCES:
            self._note(
                f"These are {len(rows):,} of Flores's {_DEVTEST_SENTENCES:,} sentences, so the score is not "
                "comparable with published ones (OpenCompass's are on the first 100)."
            )
        return rows
