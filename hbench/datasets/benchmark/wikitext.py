"""WikiText, an article to a sample, with the spacing of ordinary text put back as for published scores."""

import re
from pathlib import Path

from hbench.datasets.benchmark.loader import Benchmark
from hbench.files import Row, read_text
from hbench.records import Sample

_TITLE = re.compile(r"\n(?= ?= (?!= ).* = ?$)", re.MULTILINE)
_ENCLOSING = ("()", "[]", "{}", '""', "''")


class WikiText(Benchmark):
    def read(self, path: Path) -> list[Row]:
        if path.suffix not in (".raw", ".tokens", ".txt"):
            return super().read(path)
        pages = _TITLE.split(read_text(path).replace("\r\n", "\n"))
        rows = [Row({"page": page}, path, at, "article") for at, page in enumerate(pages) if page.strip()]
        if len(pages) == 1 and rows and not _TITLE.match(f"\n{pages[0]}"):
            raise rows[0].error("no title such as ' = Name = ', so this is not WikiText. Check dataset.path.")
        return rows

    def sample(self, row: Row, id: str, subset: str | None) -> Sample:
        page = str(row.require("page"))
        if "<unk>" in page:
            self._note(
                "This is WikiText's word-level edition, with <unk> for rare words, so the perplexity is not "
                "comparable with published ones. Those are of the raw edition, wiki.test.raw."
            )
        size = {"words": len(re.split(r"\s+", page)), "bytes": len(page.encode())}
        return Sample(id=id, fields={"text": _respaced(page), "original_size": size})


def _respaced(text: str) -> str:
    text = text.replace("s '", "s'")
    for mark in "-,.":
        text = text.replace(f" @{mark}@ ", mark)
    for mark in ":;.!?,":
        text = text.replace(f" {mark} ", f"{mark} ")
    for opening, closing in (map(re.escape, pair) for pair in _ENCLOSING):
        text = re.sub(f"({opening})([^{closing}]*)({closing})", lambda m: m[1] + m[2].strip() + m[3], text)
    for depth in (4, 3, 2):
        text = text.replace(" ".join("=" * depth), "=" * depth)
    for spaced, plain in ((" ° ", "°"), (" \n", "\n"), ("\n ", "\n"), (" N ", " 1 "), (" 's", "'s")):
        text = text.replace(spaced, plain)
    return text
