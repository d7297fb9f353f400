"""ALFWorld's game files, AgentBench's lists of them, and its worked examples."""

import os
import re
import shutil
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle
from pathlib import Path
from typing import Any

import msgspec

from hbench._extras import install_command
from hbench._settings import PositiveInt, digest
from hbench.agents.alfworld.engine import Game, what_lacks
from hbench.agents.alfworld.household import Household
from hbench.agents.rounds import InstructedSet
from hbench.errors import InputError, MissingDataError
from hbench.files import read_json
from hbench.prompts import Retriever
from hbench.records import Message, Request, Sample

_RULES = """\
You are in a house, and have a task to finish. You are told what you see, and which actions are \
available. Take one of those in each turn. If nothing happens, the action was not valid: try another."""
IN_TEXT = f"""{_RULES}
Reply in one of two forms, and think only when you need to.

THOUGHT: your plan
ACTION: the action

ACTION: the action"""
IN_CALLS = f"{_RULES}\nCall take_action in every reply, with the action exactly as it is listed."

# How a game's folder begins, and the name of the worked example for that kind.
_KINDS = {
    "pick_and_place": "put",
    "pick_clean_then_place": "clean",
    "pick_heat_then_place": "heat",
    "pick_cool_then_place": "cool",
    "look_at_obj": "examine",
    "pick_two_obj": "puttwo",
}
_EDITION = "json_2.1.1"
_EXAMPLES = "alfworld_multiturn_plan_first.json"
_BESIDE_THE_GAMES = ("", "agentbench", "../../src/server/tasks/alfworld/prompts")
_TASK = re.compile(r"Your task is to: ([^\"\\]*)")
_PUT = re.compile(r"\bput ((?:the )?\w+ \d+) in/on\b")


@dataclass(kw_only=True)
class ALFWorld(InstructedSet):
    split: str = "valid_unseen"
    games: str | None = None
    worked_examples: str | None = None
    python: str | None = None
    function_calling: bool = False
    nearest_command: bool = True
    max_turns: PositiveInt | None = 35

    def load(self) -> Iterator[Sample]:
        for name, game in self._playable.items():
            yield Sample(id=name.removesuffix("/game.tw-pddl"), fields=game, subset=_kind(name))

    def check(self, *, load_run: bool) -> None:
        if lack := what_lacks(self._python):
            raise InputError(
                f"{self.label} runs on TextWorld, and {self._python} {lack}. Install it (GPL; compiling "
                f"takes minutes): {install_command('alfworld')}. Or set dataset.python to one that has it."
            )

    def opening(self, retriever: Retriever, sample: Sample) -> Request:
        if self.function_calling:
            tools = tuple(tool.schema for tool in self.new_environment(sample).tools)
            return retriever.asking(sample.replace(tools=tools), [Message("system", self.told(IN_CALLS))])
        example = self._examples.get(_KINDS[str(sample.subset)], [])
        if sample.fields["says_move"]:  # with the older wording, nothing could be put down
            example = [_PUT.sub(r"move \1 to", text) for text in example]
        texts = [self.told(IN_TEXT), "OK.", *example]
        return retriever.asking(sample, list(map(Message, cycle(("user", "assistant")), texts)))

    def new_environment(self, sample: Sample) -> Household:
        game = Game(self._python, self._folder / sample.fields["file"])
        return Household(game, function_calling=self.function_calling, nearest_command=self.nearest_command)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"nearest_command": self.nearest_command}

    def notes(self, *, load_run: bool) -> list[str]:
        source = f"listed in {self.games}" if self.games else f"of {self.split}"
        notes = [f"The games are those {source}."]
        if left_out := len(self._names) - len(self._playable):
            notes.append(f"{left_out} of {len(self._names)} games were left out as absent or unsolvable.")
        if not (self.function_calling or self._examples):
            notes.append("There is no worked example, as AgentBench gives. Set dataset.worked_examples.")
        return notes

    @cached_property
    def _python(self) -> str:
        # Not resolved: a link is what makes it a virtual environment's.
        python = str(Path(self.python).expanduser()) if self.python else sys.executable
        return str(Path(found).absolute()) if (found := shutil.which(python)) else python

    @cached_property
    def _folder(self) -> Path:
        given = self.path or os.environ.get("ALFWORLD_DATA") or "~/.cache/alfworld"
        path = Path(given).expanduser().absolute()
        for folder in (path, path / "alfworld", path / "data/alfworld", *path.parents[:2]):
            if (folder / _EDITION).is_dir() and (folder.is_relative_to(path) or _EDITION in path.parts[-2:]):
                return folder
        raise MissingDataError(
            f"{given} has no {_EDITION} folder of games. Run alfworld-download, or set dataset.path."
        )

    @cached_property
    def _names(self) -> list[str]:
        """The games' files, from the folder on."""
        if self.games:
            lists = _lists_in(self._beside(self.games, "games"))
            names = [name for each in lists.values() for name in each]
        else:
            files = (self._folder / _EDITION / self.split).glob("*/*/game.tw-pddl")
            names = sorted(file.relative_to(self._folder).as_posix() for file in files)
        return list(dict.fromkeys(names))

    @cached_property
    def _playable(self) -> dict[str, dict[str, Any]]:
        """The fields of each game's sample."""
        games = {}
        for name in self._names:
            # ALFWorld's own loader passes over these kinds too.
            if not (file := self._folder / name).is_file() or "movable" in name or "Sliced" in name:
                continue
            if not isinstance(game := read_json(file), dict) or not isinstance(game.get("grammar"), str):
                raise InputError(f"{file} is no game of ALFWorld's. Download it again.")
            if game.get("solvable"):
                task = _TASK.search(game["grammar"])
                games[name] = {
                    "question": task[1] if task else name,
                    "file": name,
                    "game": digest([game]),
                    "says_move": "move {o} to {r}" in game["grammar"],
                }
        if not games:
            where = self.games or f"{_EDITION}/{self.split}"
            raise MissingDataError(f"{self._folder} has no solvable game of {where}. Run alfworld-download.")
        return games

    @cached_property
    def _examples(self) -> dict[str, list[str]]:
        try:
            file = self._beside(self.worked_examples or _EXAMPLES, "worked_examples")
        except MissingDataError:
            if self.worked_examples:
                raise
            return {}
        examples = _lists_in(file)
        for name in _KINDS.values():
            if not examples.get(name) or len(examples[name]) % 2:
                raise InputError(f"{file} has no example {name!r} in pairs of turns. Give AgentBench's file.")
        return examples

    def _beside(self, name: str, key: str) -> Path:
        """A file that is given by its path, or by its name in the games' folder."""
        inside = (
            self._folder / place / each for place in _BESIDE_THE_GAMES for each in (name, f"{name}.json")
        )
        if found := next((file for file in (Path(name).expanduser(), *inside) if file.is_file()), None):
            return found
        raise MissingDataError(f"dataset.{key}={name} is no file, here or in {self._folder}. Check the path.")


def _kind(name: str) -> str:
    for part in Path(name).parts:
        if kind := next(filter(part.startswith, _KINDS), None):
            return kind
    raise InputError(f"{name} is of none of ALFWorld's six kinds. Keep the folders' own names.")


def _lists_in(file: Path) -> dict[str, list[str]]:
    try:
        return msgspec.convert(read_json(file), dict[str, list[str]])
    except msgspec.ValidationError as error:
        raise InputError(
            f"{file} does not map names to lists of text ({error}). Give AgentBench's."
        ) from None
