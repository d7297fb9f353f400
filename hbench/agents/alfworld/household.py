"""The rules of an ALFWorld episode, in text and in tool calls."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import Annotated

from hbench.agents.alfworld.engine import Game, State
from hbench.agents.environment import Verdict
from hbench.agents.rounds import Rounds
from hbench.agents.task import SampleStatus
from hbench.agents.tool_episode import EpisodeEnded, ToolEpisode
from hbench.records import Reply

_OFFER = " AVAILABLE ACTIONS: "
_ACTION = re.compile(r"ACTION(?:\*\*:|:\*\*|:)(.*)")
_ARRIVAL = re.compile(r"^You arrive at loc \d+\. ")
_LEAST_BLEU = 0.01
_ORDERS = 4


class Household(Rounds):
    def __init__(self, game: Game, *, function_calling: bool, nearest_command: bool) -> None:
        super().__init__([self.take_action] if function_calling else [])
        self._game, self._nearest_command = game, nearest_command
        self._said: list[str] = []
        self._replaced = 0

    async def take_action(self, action: Annotated[str, "One of the available actions"]) -> str:
        """Do one thing in the house, and see what happens."""
        return await self._act(action, said=action)

    async def start(self, episode: ToolEpisode) -> None:
        self._state = await self._game.open()
        scene = "\n".join(self._state.feedback.split("\n\n")[1:])
        episode.say(f"Here is your task. {scene}{_offer(self._state)}")

    async def step(self, episode: ToolEpisode, reply: Reply) -> bool:
        if self.tools:
            return await super().step(episode, reply)
        if not (action := _ACTION.search(reply.text)):
            raise EpisodeEnded(SampleStatus.AGENT_INVALID_ACTION, "The reply has no ACTION: line.")

        async def act() -> str:
            return await self._act(action[1], said=reply.text)

        seen = await episode.call(act, "The game")
        earlier = episode.messages[-2]
        episode.messages[-2] = earlier.replace(content=earlier.content.partition(_OFFER)[0])
        episode.say(seen)
        return not self.over

    async def judge(self, episode: ToolEpisode) -> Verdict:
        note = f"{self._replaced} of {len(self._said)} commands were replaced by the nearest on offer."
        return Verdict(self._state.won, note if self._replaced else None)

    async def close(self) -> None:
        await self._game.close()

    async def _act(self, action: str, said: str) -> str:
        self._said.append(said)
        if len(self._said) > 3 and len(set(self._said[-3:])) == 1:
            raise EpisodeEnded(SampleStatus.AGENT_INVALID_ACTION, "It did the same three times in a row.")
        written = action.strip().lower().partition("\n")[0]
        command = nearest(written, self._state.commands) if self._nearest_command else written
        self._replaced += command != written
        self._state = await self._game.step(command)
        self.over = self._state.won
        return _ARRIVAL.sub("", self._state.feedback) + _offer(self._state)


def _offer(state: State) -> str:
    return _OFFER + "\n".join(state.commands) + "\n"


def nearest(command: str, admissible: Sequence[str]) -> str:
    if command in admissible or not admissible:
        return command
    best = max(admissible, key=lambda each: bleu(each.split(), command.split()))
    return best if bleu(best.split(), command.split()) > _LEAST_BLEU else command


def bleu(reference: Sequence[str], words: Sequence[str]) -> float:
    """Sentence BLEU with Chen and Cherry's fourth smoothing, as NLTK computes it."""
    if not set(reference) & set(words):
        return 0.0
    log_sum, unmatched_orders = 0.0, 0
    for order in range(1, _ORDERS + 1):
        ours, theirs = (
            Counter(tuple(side[at : at + order]) for at in range(len(side) - order + 1))
            for side in (words, reference)
        )
        matches: float = (ours & theirs).total()
        if not matches:
            unmatched_orders += 1
            matches = math.log(len(words)) / (5 * 2**unmatched_orders)
        if matches:
            log_sum += math.log(matches / max(1, ours.total()))
    return math.exp(min(0.0, 1 - len(reference) / len(words)) + log_sum / _ORDERS)
