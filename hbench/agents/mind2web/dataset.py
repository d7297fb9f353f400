"""Each recorded step as an episode: candidates are offered five at a time, and the winners meet again."""

import random
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from string import ascii_uppercase
from typing import Any

from hbench._settings import PositiveInt, derive_seed, digest
from hbench.agents.environment import Environment, Verdict
from hbench.agents.mind2web.files import Candidate, Ranks, read_ranks, read_tasks
from hbench.agents.mind2web.pages import excerpt
from hbench.agents.rounds import InstructedSet
from hbench.agents.task import SampleStatus
from hbench.agents.tool_episode import ToolEpisode
from hbench.errors import InputError, MissingDataError
from hbench.prompts import Retriever
from hbench.records import Message, Reply, Request, Sample

INSTRUCTIONS = """\
You carry out a task on a web site. You see part of the page, the actions so far, and some of the page's \
elements. Choose the element for the next action, or A if it is not among them. End your reply like this:

Answer: the letter
Action: CLICK, SELECT or TYPE
Value: the option to select or the text to type; leave this line out for CLICK"""

_AT_A_TIME, _ACTIONS_RECALLED = 5, 5
_RANKS = ("scores_all_data.pkl", "scores_all_data.json")
_LETTER = re.compile(r"Answer[*\s]*:[*\s(]*([A-F])\b")
_OPERATION = re.compile(r"Action[*\s]*:[*\s]*(CLICK|SELECT|TYPE)")
_VALUE = re.compile(r"Value(?:\*\*:|:\*\*|:)(.*)")


class Selection(Environment):
    def __init__(self, step: Mapping[str, Any], html: str) -> None:
        super().__init__()
        self._step, self._html = step, html
        self._waiting: list[str] = list(step["candidates"])
        self._chosen: tuple[str, str] | None = None  # the latest winner, and its action
        self._answered = False

    async def start(self, episode: ToolEpisode) -> bool:
        self._opening = list(episode.messages)
        if self._step["right"]:
            await self._offer(episode)
        return bool(self._step["right"])

    async def step(self, episode: ToolEpisode, reply: Reply) -> bool:
        letter = _LETTER.search(reply.text)
        self._answered |= bool(letter)
        if letter and (element := self._offered.get(letter[1])):
            operation, value = (pattern.search(reply.text) for pattern in (_OPERATION, _VALUE))
            self._chosen = element, " ".join(found[1] for found in (operation, value) if found)
            self._waiting.append(element)
        if going_on := len(self._waiting) > 1:
            await self._offer(episode)
        return going_on

    async def judge(self, episode: ToolEpisode) -> Verdict:
        nothing = {"element_accuracy": 0.0, "action_f1": 0.0}
        if not self._step["right"]:
            return Verdict(False, "No right element is among the best-ranked.", metrics=nothing)
        if not (self._chosen and self._waiting):
            status = SampleStatus.COMPLETED if self._answered else SampleStatus.AGENT_VALIDATION_FAILED
            return Verdict(False, "It chose no element.", status, nothing)
        element, action = self._chosen
        ours, theirs = set(action.split()), set(self._step["action"].split())
        right, f1 = element in self._step["right"], 2 * len(ours & theirs) / (len(ours) + len(theirs))
        metrics = {"element_accuracy": float(right), "action_f1": f1}
        return Verdict(right and f1 == 1, f"It chose element {element}: {action[:200]}", metrics=metrics)

    async def _offer(self, episode: ToolEpisode) -> None:
        group, self._waiting = self._waiting[:_AT_A_TIME], self._waiting[_AT_A_TIME:]
        page, choices = await episode.call(partial(excerpt, self._html, group), "Reading the page")
        self._offered = dict(zip(ascii_uppercase[1:], choices, strict=False))
        lines = [f"The page:\n{page}\n\nTask: {self._step['question']}\nActions so far:"]
        lines += [*(self._step["earlier"] or ["None"]), "\nWhich element is next?\nA. None of these"]
        lines += [f"{letter}. {choices[element]}" for letter, element in self._offered.items()]
        episode.messages[:] = self._opening
        episode.say("\n".join(lines))


@dataclass(kw_only=True)
class Mind2Web(InstructedSet):
    ranks: str | None = None
    top_k: PositiveInt = 10

    def load(self) -> Iterator[Sample]:
        self._pages: dict[str, str] = {}
        ranks = self._read_ranks()
        for file in self._files:
            subset = re.sub(r"_\d+$", "", file.stem)
            if self.subsets and subset not in self.subsets:
                continue
            for task in read_tasks(file):
                for place, step in enumerate(task.actions):
                    id = f"{task.annotation_id}_{step.action_uid}"
                    right, wrong = (
                        self._best(id, each, ranks) for each in (step.pos_candidates, step.neg_candidates)
                    )
                    candidates = list(dict.fromkeys(right + wrong))
                    random.Random(derive_seed(self.seed, id)).shuffle(candidates)
                    operation = step.operation
                    action = "CLICK" if operation.op == "CLICK" else f"{operation.op} {operation.value}"
                    self._pages[id] = step.cleaned_html if right else ""
                    fields = {
                        "question": task.confirmed_task,
                        "earlier": task.action_reprs[:place][-_ACTIONS_RECALLED:],
                        "page": digest([step.cleaned_html]),
                        "candidates": candidates,
                        "right": right,
                        "action": action,
                    }
                    gold = task.action_reprs[place] if place < len(task.action_reprs) else action
                    yield Sample(id=id, fields=fields, gold=gold, subset=subset)

    def opening(self, retriever: Retriever, sample: Sample) -> Request:
        return retriever.asking(sample, [Message("system", self.told(INSTRUCTIONS))])

    def new_environment(self, sample: Sample) -> Selection:
        return Selection(sample.fields, self._pages[sample.id])

    def notes(self, *, load_run: bool) -> list[str]:
        hopeless = sum(not sample.fields["right"] for sample in self.samples)
        note = (
            f"In {hopeless} of {len(self.samples)} steps no right element is among the {self.top_k} "
            "best-ranked. They count as wrong, and the model is not asked."
        )
        return [note] * bool(hopeless)

    @cached_property
    def _files(self) -> list[Path]:
        path = Path(self.path or "").expanduser()
        if self.path and path.is_file():
            return [path]
        if self.path and (files := sorted([*path.glob("test_*.json"), *path.glob("test_*/*.json")])):
            return files
        raise MissingDataError(
            f"{self.path or self.label} has no test_*.json. Set dataset.path to Mind2Web's folder, or a file."
        )

    def _read_ranks(self) -> Ranks:
        beside = (folder / name for folder in self._files[0].absolute().parents[:2] for name in _RANKS)
        file = Path(self.ranks).expanduser() if self.ranks else next(filter(Path.is_file, beside), None)
        return read_ranks(file) if file else {}

    def _best(self, id: str, candidates: list[Candidate], ranks: Ranks) -> list[str]:
        best = []
        for each in candidates:
            if (rank := ranks.get(id, {}).get(each.backend_node_id, each.rank)) is None:
                raise InputError(
                    f"Element {each.backend_node_id} of step {id} has no rank. "
                    f"Set dataset.ranks to Mind2Web's {_RANKS[0]}."
                )
            if rank < self.top_k:
                best.append(each.backend_node_id)
        return best
