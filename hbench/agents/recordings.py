"""Episodes that were played elsewhere, whose replies are played again against the real environment."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec

from hbench._settings import digest
from hbench.agents.task import SampleStatus
from hbench.agents.tool_episode import AGENT, EpisodeEnded, Player
from hbench.datasets import Dataset
from hbench.errors import InputError
from hbench.files import listed, read_rows, shown
from hbench.models import Replay
from hbench.records import Message, Prediction, Reply, Request

Script = dict[str, list[Reply]]  # one episode's replies, by role
Recordings = dict[str, list[Script]]  # each sample's episodes, by its id


@dataclass(kw_only=True)
class EpisodeReplay(Replay):
    """Stands for `model=replay` in a tool agent's job. Each request carries its episode's script."""

    recordings: Recordings = field(default_factory=dict, repr=False)

    fingerprint_id = "EpisodeReplay"
    _OPERATIONAL = Replay._OPERATIONAL | {"recordings"}

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"recordings": {}}

    def check(self) -> None:
        self._contents = digest(self.recordings.items())

    def plan(self, requests: list[Request], dataset: Dataset) -> list[Request]:
        """One request for each recorded episode."""
        known = {sample.id for sample in dataset.unlimited_samples}
        strangers = [id for id in self.recordings if id not in known]
        if strangers and not (dataset.limit or dataset.subsets):
            raise InputError(
                f"{self.path} has episodes of {listed(map(shown, strangers), 3)}, which {dataset.label} "
                "lacks. Remove those, or check the dataset."
            )
        if missing := [sample.id for sample in dataset.samples if sample.id not in self.recordings]:
            raise InputError(
                f"{self.path} has no episode for {len(missing)} of {len(dataset.samples)} samples, such as "
                f"{shown(missing[0])}. Add them, or narrow the run with dataset.limit or dataset.subsets."
            )
        repeats = max(request.repeat for request in requests) + 1
        planned = []
        for request in (request for request in requests if request.repeat == 0):
            scripts = self.recordings[request.id]
            if len(scripts) < repeats:
                raise InputError(
                    f"{self.path} has {len(scripts)} episodes of {shown(request.id)}, but repeats={repeats}. "
                    "Lower it, or leave it out to play them all."
                )
            planned += [
                request.replace(repeat=repeat, details={"script": script})
                for repeat, script in enumerate(scripts[:repeats] if repeats > 1 else scripts)
            ]
        return planned


def player_of(script: Script, role: str, model: Replay) -> Player:
    """Gives the role's recorded replies in turn."""
    replies = iter(script[role])

    async def next_reply(request: Request) -> Reply:
        if (reply := next(replies, None)) is None:
            why = f"The recording ends before the episode does: it has no further reply by the {role}."
            raise EpisodeEnded(SampleStatus.TASK_LIMIT_REACHED, why)
        return model.tidy(reply.replace(), request)

    return next_reply


def is_predictions(path: Path) -> bool:
    """Whether the file starts as the predictions of a tool agent's run do."""
    try:
        with path.open("rb") as file:
            return "episode" in _draws(msgspec.json.decode(file.readline()))[0].details
    except (OSError, msgspec.DecodeError, ValueError):
        return False


def read_predictions(path: Path) -> Recordings:
    """The episodes in a run's own predictions file."""
    by_id: dict[str, dict[int, Script]] = defaultdict(dict)
    for row in read_rows(path):
        try:
            for draw in _draws(row.values):
                by_id[draw.id][draw.repeat] = _script(draw)
        except (LookupError, TypeError, msgspec.DecodeError):
            raise row.error("is no episode. Give a file from the predictions folder of a run.") from None
    return {id: [scripts[repeat] for repeat in sorted(scripts)] for id, scripts in by_id.items()}


def _draws(line: Any) -> list[Prediction]:
    """A sample's repeats share a line."""
    repeats = line.get("repeats") if isinstance(line, dict) else None
    return msgspec.convert(repeats or [line], list[Prediction])


def _script(prediction: Prediction) -> Script:
    script: Script = {AGENT: [turn.replace(timings=None) for turn in prediction.turns]}
    script |= {role: [] for role in prediction.details.get("roles", ())}
    for entry in prediction.details["history"]:
        if entry["role"] == "user" and "by" in entry:
            said = msgspec.convert(entry, Message)
            script[entry["by"]].append(Reply(text=said.content, tool_calls=list(said.tool_calls)))
    if prediction.error is not None:
        for role, replies in script.items():
            replies.append(Reply(error=prediction.error.removeprefix(f"The {role} failed: ")))
    return script
