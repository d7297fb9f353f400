"""What AgentBench's environments share on the tool agent: the rules of a round, and the opening."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

from hbench.agents.environment import Environment, ToolDataset
from hbench.agents.task import SampleStatus
from hbench.agents.tool_episode import EpisodeEnded, ToolEpisode
from hbench.agents.tools import Tool
from hbench.errors import InputError, MissingDataError
from hbench.prompts.template import from_file, text_at
from hbench.records import Reply

NO_CALL = "That reply has no tool call. Call one of the tools."


class Rounds(Environment):
    """AgentBench FC's rules: a reply without a call gets a reminder, and play lasts until a tool ends it."""

    calls_a_round: ClassVar[int | None] = 1  # further calls of a reply are not run

    def __init__(self, tools: Iterable[Tool | Callable[..., Any]] = ()) -> None:
        super().__init__(tools)
        self.over = False

    async def step(self, episode: ToolEpisode, reply: Reply) -> bool:
        if not reply.tool_calls:
            episode.say(NO_CALL)
        for call in reply.tool_calls[: self.calls_a_round]:
            await episode.run(call, self.tools)
            if self.over:
                return False
        return True


def taking_any_type(function: Callable[..., Any]) -> Tool:
    """The function's tool, which lets 7 pass where its schema asks for "7", as AgentBench does."""
    return replace(Tool.of(function), types={})


def broken(why: str) -> EpisodeEnded:
    """The end of an episode whose environment failed, which is no fault of the model."""
    return EpisodeEnded(SampleStatus.TASK_ERROR, why, failed=True)


@dataclass(kw_only=True)
class InstructedSet(ToolDataset):
    """A set whose opening instructions the user may replace."""

    instructions: str | None = None

    def told(self, usual: str) -> str:
        if self.prompt is not None:
            raise InputError(f"{self.label} has no prompt template. Use dataset.instructions instead.")
        return text_at(from_file(self.instructions, "dataset.instructions") or usual, "dataset.instructions")

    def located(self, what: str, *places: str) -> Path:
        """`path` if it is a file, or else the first of these files in that folder."""
        if not self.path:
            raise MissingDataError(f"{self.label} has no data of its own. Set dataset.path to {what}.")
        path = Path(self.path).expanduser()
        if not path.is_dir():
            return path
        if found := next((path / place for place in places if (path / place).is_file()), None):
            return found
        raise MissingDataError(f"{path} has no {places[0]}. Set dataset.path to {what}.")


@dataclass(kw_only=True)
class BundledSet(InstructedSet):
    """Without a `path`, it plays the few items that come with its text form."""

    def notes(self, *, load_run: bool) -> list[str]:
        if not self.path:
            return ["These are the bundled, model-written tasks. For a real score, set dataset.path."]
        return ["AgentBench FC corrected some items of v0.2, so say which branch the files are from."]
