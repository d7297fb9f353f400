"""Builds report.html: the tables, and the data of the sample browser within a size that opens at once."""

import heapq
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from itertools import islice
from typing import Any

import msgspec
from jinja2 import Environment, StrictUndefined, Template

from hbench._secrets import scrub, scrub_unmistakable
from hbench._text import clipped, plain_text, prompt_text
from hbench._version import __version__
from hbench.analysis.pairing import Match, RunEntry
from hbench.analysis.scores import draws
from hbench.records import Prediction, Reply, Score
from hbench.reports.blocks import Block, Command, Diff, Line, Page, Row, Table, counted, is_worded, measure
from hbench.reports.html.charts import charts, label_of
from hbench.reports.run_layout import score_units
from hbench.store.folder import further_entries

_MOST_SAMPLES = 20_000
_MOST_UNSCORED = 100  # of each load step, and as many failures again
_MOST_CHARACTERS = 24_000_000
_LONGEST_TEXT = 12_000
_MOST_DRAWS = 8
_MOST_MESSAGES = 200
_MOST_VERDICTS = 6
_PHONE_CHARACTERS = 40
_UNSCORED = dict.fromkeys(["answer", "gold", "note", "subset", "outcome"], "")
_EPISODE_SIZES = {
    "turns": "turn",
    "calls": "tool call",
    "input_tokens": "input token",
    "output_tokens": "output token",
}
_EPISODE_FAULTS = {
    "malformed_calls": "malformed call",
    "refused_calls": "refused call",
    "calls_in_text": "unparsed call",
}
_TELLING = ["broken", "fixed", "failed", "truncated", "unparsed", "wrong", "scored", "correct", "unscored"]


def render(page: Page, summary: Row, entries: Sequence[RunEntry], matches: Sequence[Match]) -> list[bytes]:
    """The page in pieces, since joining would copy megabytes."""
    drawn = charts(summary, entries, page.short_names)
    if "recommendation" in summary:
        from hbench.reports.html.ship_charts import ship_charts

        drawn[:0] = ship_charts(summary, page.short_names, score_units(entries))
    data = {
        "charts": drawn,
        **_browsable([] if _only_compares(summary) else entries, matches, page.short_names),
    }
    verdict, folded = _most_pressing(page.verdict)
    body = _template().render(
        page=page,
        tab=summary["recommendation"]["text"] if page.decision else page.title,
        command=shlex.join(page.command),
        verdict=verdict,
        folded=folded,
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


def _most_pressing(verdict: Sequence[Block]) -> tuple[list[Block], list[Block]]:
    """The sentences that stand before the figures, and the rest, which are folded away."""
    if len(verdict) <= _MOST_VERDICTS + 1:
        return [*verdict], []

    def urgency(place: int) -> tuple[bool, int]:
        block = verdict[place]
        if not isinstance(block, Line) or place == 0:
            return False, -1
        return not block.text.startswith("Gate "), {"bad": 0, "good": 1}.get(block.tone, 2)

    # A server's last words belong to the line before them.
    logs = {place for place, each in enumerate(verdict) if isinstance(each, Line) and each.tone == "quiet"}
    kept = logs | set(sorted(set(range(len(verdict))) - logs, key=lambda p: (urgency(p), p))[:_MOST_VERDICTS])
    return [verdict[p] for p in sorted(kept)], [each for p, each in enumerate(verdict) if p not in kept]


def _too_wide_for_a_phone(block: Table) -> bool:
    columns = zip(block.headers, *block.rows, strict=True)
    return sum(2 + min(20, max(map(len, column))) for column in columns) > _PHONE_CHARACTERS


def _only_compares(summary: Row) -> bool:
    """A comparison or a sweep leaves the samples that did not flip to each run's own report."""
    return "results" not in summary or "jobs" in summary


@cache
def _template() -> Template:
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.tests["table"] = lambda block: isinstance(block, Table)
    environment.tests["command"] = lambda block: isinstance(block, Command)
    environment.tests["diff"] = lambda block: isinstance(block, Diff)
    environment.tests["wide"] = _too_wide_for_a_phone
    environment.globals["is_worded"] = is_worded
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


def _browsable(
    entries: Sequence[RunEntry], matches: Sequence[Match], names: Mapping[str, str]
) -> dict[str, Any]:
    items, total = list(_flipped(matches, names)), 0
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
        "source": "model" if len({side.entry.model for side in entries}) > 1 else "run",
        "samples": [{"outcome": i.outcome, "source": i.source, "panes": i.content} for i in kept],
        "paragraphs": paragraphs.texts,
    }


def _ranked(items: Sequence[_Item]) -> Iterator[tuple[tuple[int, int], _Item]]:
    seen: dict[tuple[str, str], int] = {}
    for item in items:
        rank = seen[item.source, item.outcome] = seen.get((item.source, item.outcome), 0) + 1
        yield (rank, _TELLING.index(item.outcome)), item


def _flipped(matches: Sequence[Match], names: Mapping[str, str]) -> Iterator[_Item]:
    datasets = {match.b.entry.dataset for match in matches}
    sides = {(side.name, side.entry.model) for match in matches for side in (match.a, match.b)}
    several_models = len(sides) > len(dict(sides))  # under one run's name
    for match in matches:
        if match.a.entry.metric == match.b.entry.metric:
            where = ", ".join(filter(None, [match.b.job, match.b.entry.dataset * (len(datasets) > 1)]))
            after, before = (names.get(side.name, side.name) for side in (match.b, match.a))
            if several_models:
                after, before = f"{after} ({match.b.entry.model})", f"{before} ({match.a.entry.model})"
            source = f"{where and f'{where}: '}{after} against {before}"
            for a, b in match.pairs:
                if a.score != b.score:
                    outcome = "broken" if b.score < a.score else "fixed"
                    yield _Item(outcome, source, [(match.a, a.id, a), (match.b, b.id, b)])


def _own(run_entry: RunEntry, entries: Sequence[RunEntry]) -> tuple[list[_Item], int]:
    """Its items, and how many samples it has."""
    source = label_of(run_entry, entries, {})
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
                spent += sum(20 + len(text) for _, text in pane.get("further", ()))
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
        for name, entry in further_entries(run_entry.entry).items():
            for own in run_entry.folder.scores(entry):
                for pane, _ in waiting[key].get(own.id, []):
                    pane.setdefault("further", []).append([name, _verdict_text(own)])
        for prediction in run_entry.predictions():
            for pane, score in waiting[key].get(prediction.id, []):
                if prediction.repeat < _MOST_DRAWS or prediction.error is not None:
                    found = _sections(prediction, score, first=not pane["sections"])
                    pane["sections"] += [[name, paragraphs.split(text)] for name, text in found]


def _verdict_text(score: Score) -> str:
    graded = f" {score.score:.3g} of 1" if score.outcome == "scored" else ""
    return clipped(f"{score.outcome}{graded}\n{score.note or ''}".strip(), 2_000)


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
        if counts := _episode_text(prediction.details.get("episode") or {}):
            yield "episode", counts
        if len(history) > _MOST_MESSAGES:
            yield "note", f"The first {_MOST_MESSAGES} of {len(history):,} messages."
        yield from _transcript(history[:_MOST_MESSAGES], prediction.turns)
    else:
        if first:
            yield "prompt", prompt_text(prediction.prompt)
        for number, turn in enumerate(prediction.turns, 1):
            if question := turn.details.get("question"):
                yield f"question {number}", plain_text(question)
            if number < len(prediction.turns):  # the last is the reply
                said = [(f"reasoning, turn {number}", turn.reasoning), (f"turn {number}", turn.text)]
                yield from ((name, text) for name, text in said if text)
                yield from ((f"tool call: {call.name}", call.arguments) for call in turn.tool_calls)
        if prediction.reasoning:
            yield f"reasoning{draw}", prediction.reasoning
        if prediction.logprobs:
            yield "log-probabilities", ", ".join(f"{value:.3f}" for value in prediction.logprobs)
        if prediction.error is None and (
            prediction.text or not (prediction.logprobs or prediction.tool_calls)
        ):
            yield f"reply{draw}{', cut off' if prediction.cut_off else ''}", prediction.text
        yield from ((f"tool call: {call.name}", call.arguments) for call in prediction.tool_calls)
    if prediction.error is not None:
        yield f"error{draw}", prediction.error


def _episode_text(episode: Row) -> str:
    parts = [
        counted(episode[key], noun) for key, noun in _EPISODE_SIZES.items() if episode.get(key) is not None
    ]
    parts += [counted(episode[key], noun) for key, noun in _EPISODE_FAULTS.items() if episode.get(key)]
    parts += [f"{measure(episode['duration_s'])} s"] if episode.get("duration_s") else []
    return ", ".join(parts)


def _transcript(history: Sequence[Row], turns: Sequence[Reply]) -> Iterator[tuple[str, str]]:
    """An episode's messages, with each tool's result under the tool's name."""
    unshown = [turn for turn in turns if turn.error is None]
    unanswered: list[Row] = []
    for message in history:
        role, content = message["role"], plain_text(message.get("content"))
        reasoning, calls = message.get("reasoning"), message.get("tool_calls", [])
        # A task may put words of its own in the agent's mouth, and those have no turn.
        if (
            role in ("agent", "assistant")
            and not message.get("by")
            and unshown
            and unshown[0].text == content
        ):
            turn = unshown.pop(0)
            reasoning = reasoning or turn.reasoning
        if reasoning:
            yield "reasoning", reasoning
        if role == "tool":
            call = next((c for c in unanswered if message.get("tool_call_id") in (None, c.get("id"))), None)
            unanswered = [each for each in unanswered if each is not call]
            role = f"tool {'error' if message.get('fault') or message.get('is_error') else 'result'}"
            role += f": {name}" if (name := message.get("name") or (call and call["name"])) else ""
        remarks = [
            message.get("by") and f"by the {message['by']}",
            message.get("fault") and f"{message['fault']} call",
            message.get("unseen") and "not shown to the model",
        ]
        aside = f" ({', '.join(filter(None, remarks))})" if any(remarks) else ""
        if content or not calls:
            yield role + aside, content
        yield from ((f"tool call: {call['name']}{aside}", plain_text(call["arguments"])) for call in calls)
        unanswered = [*calls] or unanswered
