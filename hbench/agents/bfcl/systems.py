"""One BFCL episode on its authors' simulated systems, which the package `bfcl-eval` supplies."""

import inspect
import json
import threading
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from copy import deepcopy
from functools import partial, wraps
from importlib import import_module
from types import ModuleType
from typing import Any

from msgspec import Struct

from hbench.agents.bfcl.calls import python_calls
from hbench.agents.environment import Environment, Verdict
from hbench.agents.task import SampleStatus
from hbench.agents.tool_episode import EpisodeEnded, ToolEpisode
from hbench.agents.tools import Tool, ToolResult, is_readable
from hbench.records import Message, Reply

# The model chooses these operands, and nothing can stop Python amid one long calculation.
_MOST_DIGITS = 5_000
_DIGITS = ("precision", "decimal_places")
# These change what all episodes share: mpmath's precision, and a record of the weather.
_SHARING, _SHARED = ("logarithm", "get_outside_temperature_from_google"), threading.Lock()


class Said(Struct):
    role: str
    content: str


class Entry(Struct):
    id: str
    question: list[list[Said]]  # each turn's messages
    involved_classes: list[str]
    initial_config: dict[str, Any] = {}
    missed_function: dict[str, list[str]] = {}  # those that are offered only from that turn on
    ground_truth: list[list[str]] = []  # each turn's calls, written as Python

    def offered(self, schemas: list[dict[str, Any]], turn: int) -> list[dict[str, Any]]:
        """The schemas that the model has in this turn, with those that came late at the end."""
        arrival = {name: int(at) for at, names in self.missed_function.items() for name in names}
        present = (schema for schema in schemas if arrival.get(schema["name"], 0) <= turn)
        return sorted(present, key=lambda schema: arrival.get(schema["name"], -1))

    def messages(self, turn: int) -> list[Message]:
        if str(turn) in self.missed_function:
            return [
                Message("user", constants("default_prompts").DEFAULT_USER_PROMPT_FOR_ADDITIONAL_FUNCTION_FC)
            ]
        return [Message(each.role, each.content) for each in self.question[turn]]


def constants(name: str = "executable_backend_config") -> ModuleType:
    return import_module(f"bfcl_eval.constants.{name}")


class Systems:
    """An entry's instances of the authors' classes, and the result of every call that was made on them."""

    def __init__(self, entry: Entry) -> None:
        self.instances: dict[str, Any] = {}
        self.results: list[str] = []
        for name in entry.involved_classes:
            instance = getattr(import_module(constants().CLASS_FILE_PATH_MAPPING[name]), name)()
            if name not in constants().STATELESS_CLASSES:
                scenario = deepcopy(entry.initial_config.get(name, {}))
                instance._load_scenario(scenario, long_context="long_context" in entry.id)
            # Loading shares records among all instances, which would let one episode change another.
            self.instances[name] = deepcopy(instance)
        self.methods: dict[str, Callable[..., Any]] = {
            name: getattr(instance, name)
            for instance in self.instances.values()
            for name, member in vars(type(instance)).items()
            if inspect.isfunction(member) and not name.startswith("_")
        }

    def call(self, name: str, /, *positional: Any, **named: Any) -> ToolResult:
        try:
            _check_size(name, named)
            with _SHARED if name in _SHARING else nullcontext():
                value = self.methods[name](*positional, **named)
                result = ToolResult(_as_text(value), refused=isinstance(value, dict) and "error" in value)
        except Exception as error:
            result = ToolResult(f"Error during execution: {error}", refused=True)
        self.results.append(result.text)
        return result

    def differences(self, gold: "Systems") -> list[str]:
        """The public attributes that are not as in `gold`."""
        return [
            f"{name}.{attribute}"
            for name, instance in gold.instances.items()
            for attribute, value in vars(instance).items()
            if not attribute.startswith("_") and _differ(getattr(self.instances[name], attribute), value)
        ]


def _differ(ours: Any, gold: Any) -> bool:
    try:
        return bool(ours != gold)
    except RecursionError:  # a folder that was put inside itself
        return True


def _check_size(name: str, arguments: dict[str, Any]) -> None:
    digits = [arguments.get(key) for key in _DIGITS]
    base, exponent = arguments.get("base"), arguments.get("exponent")
    if name == "power" and isinstance(base, int) and isinstance(exponent, int) and abs(base) > 1:
        digits.append(max(0, exponent) * (abs(base).bit_length() - 1) // 4)
    for count in digits:
        count = int(count) if isinstance(count, str) and count.strip().isdecimal() else count
        if isinstance(count, int | float) and abs(count) > _MOST_DIGITS:
            raise OverflowError(f"more than {_MOST_DIGITS} digits")


def _as_text(value: Any) -> str:
    if type(value) is dict:
        try:
            return json.dumps(value)
        except (TypeError, ValueError):
            pass
    return str(value)


class Turns(Environment):
    """Plays an entry's turns. Each is checked as it ends, and the first that is wrong decides the verdict."""

    def __init__(self, entry: Entry, schemas: list[dict[str, Any]], max_steps: int | None) -> None:
        super().__init__()
        self._entry, self._schemas, self._max_steps = entry, schemas, max_steps
        self._systems, self._gold = Systems(entry), Systems(entry)
        # As with the authors, a function that is not yet offered runs all the same.
        self._runnable = {name: self._tool(name) for name in self._systems.methods}
        self._turn = self._steps = 0
        self._miss: str | None = None
        self._offer()

    async def step(self, episode: ToolEpisode, reply: Reply) -> bool:
        calls = reply.tool_calls if all(map(is_readable, reply.tool_calls)) else []
        for call in calls:
            await episode.run(call, list(self._runnable.values()))
        self._steps += bool(calls)
        out_of_steps = self._max_steps is not None and self._steps > self._max_steps
        if calls and not out_of_steps:
            return True
        self._miss = self._miss or await episode.call(self._check_turn, "The check")
        self._turn, self._steps = self._turn + 1, 0
        if self._turn == len(self._entry.question):
            return False
        if out_of_steps:
            why = f"force_terminated: turn {self._turn} had not ended after {self._max_steps} steps."
            raise EpisodeEnded(SampleStatus.TASK_LIMIT_REACHED, why)
        self._offer()
        for message in self._entry.messages(self._turn):
            episode.say(message)
        return True

    async def judge(self, episode: ToolEpisode) -> Verdict:
        return Verdict(self._miss is None, self._miss)

    def _check_turn(self) -> str | None:
        """What is wrong after this turn, under the authors' name for it."""
        calls = [call for text in self._entry.ground_truth[self._turn] for call in python_calls(text)]
        wanted = Counter(
            self._gold.call(name, *positional, **named).text for name, positional, named in calls
        )
        turn = f"turn {self._turn + 1}"
        if not calls:
            return None
        if not self._steps:
            return f"empty_turn_model_response: {turn} had no call."
        if differences := self._systems.differences(self._gold):
            return f"instance_state_mismatch: {', '.join(differences)} after {turn}."
        if missing := wanted - Counter(self._systems.results):
            return (
                f"execution_response_mismatch: by the end of {turn}, no call gave {next(iter(missing)):.200}"
            )
        return None

    def _offer(self) -> None:
        offered = self._entry.offered(self._schemas, self._turn)
        self.tools = [Tool(schema, self._runnable[schema["name"]].function) for schema in offered]

    def _tool(self, name: str) -> Tool:
        return Tool({"name": name}, wraps(self._systems.methods[name])(partial(self._systems.call, name)))
