"""Builds report.html: the tables, and the data of the sample browser within a size that opens at once."""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from itertools import islice, takewhile
from typing import Any

import msgspec
from jinja2 import Environment, StrictUndefined, Template

from hbench._secrets import scrub, scrub_unmistakable
from hbench._text import clipped, plain_text, prompt_text
from hbench._version import __version__
from hbench.analysis.pairing import Match, RunEntry
from hbench.analysis.scores import draws
from hbench.records import Prediction, Score
from hbench.reports.blocks import Block, Line, Row, Table
from hbench.reports.html.charts import charts, label_of

_MOST_SAMPLES = 20_000
_MOST_UNSCORED = 100  # of each load step, and as many failures again
_MOST_CHARACTERS = 24_000_000
_LONGEST_TEXT = 12_000
_MOST_DRAWS = 8
_MOST_MESSAGES = 200
_UNSCORED = dict.fromkeys(["answer", "gold", "note", "subset", "outcome"], "")
_TELLING = ["broken", "fixed", "failed", "truncated", "unparsed", "wrong", "scored", "correct", "unscored"]


def render(
    title: str,
    about: Sequence[str],
    blocks: Sequence[Block],
    summary: Row,
    entries: Sequence[RunEntry],
    matches: Sequence[Match],
) -> list[bytes]:
    """The page in pieces, since joining would copy megabytes. Lines before any table are the verdict."""
    verdict = list(takewhile(lambda block: isinstance(block, Line) and block.tone != "quiet", blocks))
    data = {
        "charts": charts(summary, entries),
        **_browsable([] if _only_compares(summary) else entries, matches),
    }
    body = _template().render(
        title=title,
        about=[line for line in about if line],
        verdict=verdict,
        blocks=blocks[len(verdict) :],
        version=__version__,
        style=_asset("report.css"),
    )
    stored = scrub_unmistakable(msgspec.json.encode(data, enc_hook=float))  # the hook is for NumPy's numbers
    # No text can end the script element, or begin another, without a "<".
    pieces = [
        scrub(body).encode(errors="replace"),
        b'\n<script id="data" type="application/json">',
        stored.replace(b"<", b"\\u003c"),
    ]
    for name in ("charts.js", "report.js"):
        pieces += [b"</script>\n<script>", _asset(name).encode()]
    return [*pieces, b"</script>\n</body>\n</html>\n"]


def _only_compares(summary: Row) -> bool:
    """A comparison or a sweep leaves the samples that did not flip to each run's own report."""
    return "results" not in summary or "jobs" in summary


@cache
def _template() -> Template:
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.tests["table"] = lambda block: isinstance(block, Table)
    return environment.from_string(_asset("report.html.j2"))


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")


@dataclass
class _Item:
    """One row of the browser: a sample, or the two entries of a flipped one."""

    outcome: str
    source: str
    panes: list[tuple[RunEntry, str, Score | None]]
    content: list[dict[str, Any]] = field(default_factory=list)


def _browsable(entries: Sequence[RunEntry], matches: Sequence[Match]) -> dict[str, Any]:
    items, total = list(_flipped(matches)), 0
    for run_entry in entries:
        own, count = _own(run_entry, entries)
        items, total = items + own, total + count - len(own)
    total += len(items)
    place = {id(item): index for index, item in enumerate(items)}
    # When some must go, each kind of outcome keeps its share before any keeps more.
    chosen = heapq.nsmallest(_MOST_SAMPLES, _ranked(items), key=lambda ranked: ranked[0])
    paragraphs = _Paragraphs()
    _fill([item for _, item in chosen], paragraphs)
    kept = sorted(paragraphs.within_budget([item for _, item in chosen]), key=lambda item: place[id(item)])
    return {
        "total": total,
        "samples": [{"outcome": i.outcome, "source": i.source, "panes": i.content} for i in kept],
        "paragraphs": paragraphs.texts,
    }


def _ranked(items: Sequence[_Item]) -> Iterator[tuple[tuple[int, int], _Item]]:
    seen: dict[tuple[str, str], int] = {}
    for item in items:
        rank = seen[item.source, item.outcome] = seen.get((item.source, item.outcome), 0) + 1
        yield (rank, _TELLING.index(item.outcome)), item


def _flipped(matches: Sequence[Match]) -> Iterator[_Item]:
    for match in matches:
        if match.a.entry.metric == match.b.entry.metric:
            where = ", ".join(filter(None, [match.b.job, match.b.entry.dataset]))
            source = f"{where}: {match.b.name} against {match.a.name}"
            for a, b in match.pairs:
                if a.score != b.score:
                    outcome = "broken" if b.score < a.score else "fixed"
                    yield _Item(outcome, source, [(match.a, a.id, a), (match.b, b.id, b)])


def _own(run_entry: RunEntry, entries: Sequence[RunEntry]) -> tuple[list[_Item], int]:
    """Its items, and how many samples it has."""
    source = label_of(run_entry, entries)
    if run_entry.scores:
        return [_Item(s.outcome, source, [(run_entry, s.id, s)]) for s in run_entry.scores], len(
            run_entry.scores
        )
    outcomes: dict[str, str] = {}
    for prediction in run_entry.predictions():
        if prediction.error is not None or prediction.id not in outcomes:
            outcomes[prediction.id] = "unscored" if prediction.error is None else "failed"
    most = _MOST_UNSCORED if run_entry.entry.load_run else _MOST_SAMPLES
    items = [
        _Item(kind, source, [(run_entry, sample_id, None)])
        for kind in ("failed", "unscored")
        for sample_id in islice((i for i, outcome in outcomes.items() if outcome == kind), most)
    ]
    return items, len(outcomes)


class _Paragraphs:
    """Few-shot prompts repeat their examples, so each paragraph is stored once."""

    def __init__(self) -> None:
        self._seen: dict[str, str] = {}
        self._numbers: dict[str, int] = {}
        self.texts: list[str] = []

    def split(self, text: str) -> list[str]:
        return [self._seen.setdefault(part, part) for part in clipped(text, _LONGEST_TEXT).split("\n\n")]

    def within_budget(self, items: Sequence[_Item]) -> Iterator[_Item]:
        """The first items that fit, with their paragraphs turned into numbers."""
        spent = 0
        for item in items:
            for pane in item.content:
                spent += 100 + len(pane["answer"]) + len(pane["gold"]) + len(pane["note"])
                for section in pane["sections"]:
                    for part in section[1]:
                        if part not in self._numbers:
                            self._numbers[part] = len(self.texts)
                            self.texts.append(part)
                            spent += len(part)
                    section[1] = [self._numbers[part] for part in section[1]]
                    spent += 20 + 6 * len(section[1])
            yield item
            if spent > _MOST_CHARACTERS:
                return


def _fill(items: Sequence[_Item], paragraphs: _Paragraphs) -> None:
    """Reads each run_entry's predictions once."""
    waiting: dict[int, dict[str, list[tuple[dict[str, Any], Score | None]]]] = {}
    entries: dict[int, RunEntry] = {}
    for item in items:
        for run_entry, sample_id, score in item.panes:
            item.content.append(_pane(run_entry.name if len(item.panes) > 1 else "", sample_id, score))
            entries[id(run_entry)] = run_entry
            waiting.setdefault(id(run_entry), {}).setdefault(sample_id, []).append((item.content[-1], score))
    for key, run_entry in entries.items():
        for prediction in run_entry.predictions():
            for pane, score in waiting[key].get(prediction.id, []):
                if prediction.repeat < _MOST_DRAWS or prediction.error is not None:
                    found = _sections(prediction, score, first=not pane["sections"])
                    pane["sections"] += [[name, paragraphs.split(text)] for name, text in found]


def _pane(name: str, sample_id: str, score: Score | None) -> dict[str, Any]:
    pane = dict[str, Any](_UNSCORED, name=name, id=sample_id, sections=[])
    if score:
        pane["answer"], pane["gold"] = (clipped(plain_text(v), 2_000) for v in (score.answer, score.gold))
        pane["subset"], pane["outcome"], pane["score"] = (
            score.subset or "",
            score.outcome,
            round(score.score, 4),
        )
        if score.note or score.fuzzy:
            pane["note"] = ("Matched by edit distance. " if score.fuzzy else "") + clipped(
                score.note or "", 2_000
            )
    return pane


def _sections(prediction: Prediction, score: Score | None, *, first: bool) -> Iterator[tuple[str, str]]:
    outcomes = {draw.repeat: draw.outcome for draw in draws(score)} if score and score.repeats else {}
    draw = (
        f" {prediction.repeat + 1} ({outcomes[prediction.repeat]})" if prediction.repeat in outcomes else ""
    )
    if history := prediction.details.get("history"):
        yield f"status{draw}", plain_text(prediction.details.get("status"))
        if len(history) > _MOST_MESSAGES:
            yield "note", f"The first {_MOST_MESSAGES} of {len(history):,} messages."
        yield from ((message["role"], message["content"]) for message in history[:_MOST_MESSAGES])
    else:
        if first:
            yield "prompt", prompt_text(prediction.prompt)
        if prediction.reasoning:
            yield f"reasoning{draw}", prediction.reasoning
        yield from ((f"turn {n}", turn.text) for n, turn in enumerate(prediction.turns[:-1], 1) if turn.text)
        if prediction.logprobs:
            yield "log-probabilities", ", ".join(f"{value:.3f}" for value in prediction.logprobs)
        if prediction.error is None and (
            prediction.text or not (prediction.logprobs or prediction.tool_calls)
        ):
            yield f"reply{draw}{', cut off' if prediction.cut_off else ''}", prediction.text
        yield from (("tool call", f"{call.name}({call.arguments})") for call in prediction.tool_calls)
    if prediction.error is not None:
        yield f"error{draw}", prediction.error
