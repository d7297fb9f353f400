"""A run's samples as a person reads them: each draw with its prompt, reply, score and transcript."""

from collections.abc import Iterator
from typing import Any

from msgspec import to_builtins

from hbench.analysis.pairing import Match, RunEntry
from hbench.analysis.scores import Row, draws
from hbench.records import Prediction, Score, as_messages
from hbench.store.folder import further_entries

UNSCORED = "unscored"  # the outcome of a reply that has no score


def sample_rows(side: RunEntry) -> Iterator[Row]:
    """A row for each draw, in the order in which they are stored."""
    scores = {(score.id, draw.repeat): (score, draw) for score in side.scores for draw in draws(score)}
    place, seen = ({"job": side.job} if side.job else {}) | side.entry.place, set()
    further = {
        name: {(score.id, draw.repeat): draw for score in side.folder.scores(entry) for draw in draws(score)}
        for name, entry in further_entries(side.entry).items()
    }

    def row(prediction: Prediction) -> Row:
        others = {name: own[prediction.key] for name, own in further.items() if prediction.key in own}
        whole, draw = scores.pop(prediction.key, (None, None))
        return place | _row(prediction, whole, draw, others)

    # A run that was killed after a resume has a failure and its second try.
    answered = (
        {each.key for each in side.predictions() if each.error is None} if not side.entry.finished else ()
    )
    for prediction in side.predictions():
        if prediction.key not in seen and (prediction.error is None or prediction.key not in answered):
            seen.add(prediction.key)
            yield row(prediction)
    for id, repeat in list(scores):  # these were never answered
        yield row(Prediction(id=id, repeat=repeat, prompt="", prediction=None, error=None, timings=None))


def flip_rows(match: Match, *, unchanged: bool = False) -> Iterator[Row]:
    """The questions whose score differs between two runs, with each run's sample; with `unchanged`, all."""
    pairs = [(a, b) for a, b in match.pairs if unchanged or a.score != b.score]
    sides: list[dict[str, list[Row]]] = [{pair[n].id: [] for pair in pairs} for n in range(2)]
    for side, wanted in zip((match.a, match.b), sides, strict=True):
        for row in sample_rows(side) if wanted else ():
            wanted.get(row["id"], []).append(row)
    for a, b in pairs:
        change = "fixed" if b.score > a.score else "broken" if b.score < a.score else "same"
        # Of several draws, the two that show the change.
        of_a, of_b = (min, max) if change == "fixed" else (max, min)
        yield {name: value for name, value in match.place.items() if name not in ("run", "against")} | {
            "id": b.id,
            "change": change,
            "scores": [a.score, b.score],
            "a": of_a(sides[0][a.id], key=_score_of),
            "b": of_b(sides[1][b.id], key=_score_of),
        }


def _score_of(row: Row) -> float:
    return float(row["score"])


def _row(prediction: Prediction, whole: Score | None, draw: Score | None, further: dict[str, Score]) -> Row:
    row: Row = {
        "id": prediction.id,
        "repeat": prediction.repeat,
        "subset": whole and whole.subset,
        "outcome": draw.outcome if draw else UNSCORED if prediction.error is None else "failed",
        "score": draw and draw.score,
        "prompt": prediction.prompt,
        "reasoning": prediction.reasoning,
        "reply": prediction.prediction,
        "tool_calls": prediction.tool_calls,
        "answer": draw and draw.answer,
        "gold": whole and whole.gold,
        "note": draw and draw.note,
        "metrics": draw.metrics if draw else {},
        "evaluators": {
            name: {key: getattr(own, key) for key in ("outcome", "score", "answer", "note")}
            for name, own in further.items()
        },
        "error": prediction.error,
        "finish_reason": prediction.finish_reason,
        "from_cache": prediction.from_cache,
        "transcript": _transcript(prediction),
    }
    details = prediction.details
    if prediction.logprobs:
        options = details.get("continuations") or [None] * len(prediction.logprobs)
        row["logprobs"] = [list(pair) for pair in zip(options, prediction.logprobs, strict=False)]
    if "history" in details:
        row |= {name: details[name] for name in ("status", "result", "traceback") if name in details}
    return dict(to_builtins(row))


def _transcript(prediction: Prediction) -> list[Any]:
    """An episode's or a conversation's messages; none for a single call."""
    if isinstance(history := prediction.details.get("history"), list):
        messages = [dict(item) for item in history if isinstance(item, dict)]
        turns = prediction.turns
        for message in (each for each in messages if each.get("role") == "agent"):
            # A text episode keeps reasoning with its calls. A task may also put words in the agent's mouth.
            at = next((n for n, turn in enumerate(turns) if turn.text == message.get("content")), None)
            if at is not None:
                message |= {"reasoning": turns[at].reasoning} if turns[at].reasoning else {}
                turns = turns[at + 1 :]
        return messages
    if len(prediction.turns) < 2:
        return []
    said: list[Any] = list(as_messages(prediction.prompt))
    for place, turn in enumerate(prediction.turns):
        if place and "question" in turn.details:
            said.append({"role": "user", "content": turn.details["question"]})
        said.append(turn.as_message().replace(reasoning_blocks=()))
    return said
