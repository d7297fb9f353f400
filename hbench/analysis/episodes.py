"""What a tool agent did in its episodes, so that a broken tool parser shows apart from a weak model."""

from collections.abc import Iterator
from statistics import fmean
from typing import Any

from hbench.records import Entry, Prediction

RECORDED = "the recording"  # who plays a role in a replay

_COUNTED = ("calls", "malformed_calls", "refused_calls", "calls_in_text")
_AVERAGED = ("turns", "calls", "input_tokens", "output_tokens", "duration_s")
_FEWEST = 3  # fewer can be chance
_MOST_MALFORMED = 0.2  # of the calls
_MOST_OVERFLOWED = 0.1  # of the episodes
_MOST_IN_TEXT = 0.2  # of the episodes


class EpisodeTally:
    """Adds up one entry's episodes as their predictions stream past."""

    def __init__(self, entry: Entry) -> None:
        self._entry = entry
        self._episodes: list[dict[str, Any]] = []
        self._roles: dict[str, str] = {}
        self._overflowed = 0

    def add(self, prediction: Prediction) -> None:
        self._episodes.append(prediction.details["episode"])
        self._roles |= prediction.details.get("roles", {})
        self._overflowed += prediction.details["status"] == "agent context limit"

    def row(self) -> dict[str, Any]:
        """The totals of the calls, and the means of an episode. Failed episodes count too."""
        means = {}
        for name in _AVERAGED:
            values = [episode[name] for episode in self._episodes]
            means[name] = None if None in values else round(fmean(values), 3)
        totals = {name: self._total(name) for name in _COUNTED}
        return self._entry.place | {
            "episodes": len(self._episodes),
            **totals,
            "mean": means,
            "roles": self._roles,
        }

    def notes(self) -> Iterator[str]:
        for role, name in self._roles.items():
            if name != RECORDED:
                yield f"The {role} was played by {name}. Scores with another {role} cannot be compared."

    def warnings(self) -> Iterator[dict[str, Any]]:
        if self._overflowed > _MOST_OVERFLOWED * len(self._episodes):
            yield self._entry.place | {
                "kind": "context_limit",
                "text": f"{self._overflowed:,} of {len(self._episodes):,} episodes outgrew the context "
                "window and scored 0, so the score measures the window too. Serve the model with a larger "
                "one. For Ollama or a local model, raise model.max_seq_len.",
            }
        calls, malformed = self._total("calls"), self._total("malformed_calls")
        if malformed >= _FEWEST and malformed > _MOST_MALFORMED * calls:
            yield self._entry.place | {
                "kind": "malformed_calls",
                "text": f"{malformed:,} of {calls:,} tool calls were malformed: their arguments were no JSON "
                "object, or they fitted no tool. Read some in the report. If the names or arguments are "
                "mangled, the server's tool parser or chat template is not this model's.",
            }
        # Where no call at all was parsed, the warning `tool_calls_as_text` says so.
        mixed = sum(bool(each["calls"] and each["calls_in_text"]) for each in self._episodes)
        if mixed >= _FEWEST and mixed > _MOST_IN_TEXT * len(self._episodes):
            yield self._entry.place | {
                "kind": "some_calls_as_text",
                "text": f"In {mixed:,} of {len(self._episodes):,} episodes some tool calls were parsed, and "
                "others were left in the text, where they are not run. The model writes them wrongly, or "
                "the server's tool parser misses a form. Read some in the report.",
            }

    def _total(self, name: str) -> int:
        return sum(episode[name] for episode in self._episodes)
