"""A τ²-bench task, and the checks of an episode that need no judge."""

import textwrap
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, Literal

from msgspec import Struct

from hbench.agents.tau2.records import Database, Domain

Side = Literal["assistant", "user"]
Check = Literal["DB", "COMMUNICATE", "ENV_ASSERTION", "ACTION", "NL_ASSERTION"]
Call = tuple[str, dict[str, Any]]  # a tool's name, and its arguments


class Instructions(Struct):
    domain: str
    reason_for_call: str
    task_instructions: str
    known_info: str | None = None
    unknown_info: str | None = None

    def __str__(self) -> str:
        parts = {
            "Reason for call": self.reason_for_call,
            "Known info": self.known_info,
            "Unknown info": self.unknown_info,
            "Task instructions": self.task_instructions,
        }
        return f"Domain: {self.domain}\n{_blocks(parts)}"


class Scenario(Struct):
    instructions: Instructions | str
    persona: str | None = None

    def __str__(self) -> str:
        return _blocks({"Persona": self.persona, "Instructions": str(self.instructions)})


def _blocks(parts: dict[str, str | None]) -> str:
    indented = {title: textwrap.indent(text, "\t") for title, text in parts.items() if text is not None}
    return "\n".join(f"{title}:\n{text}" for title, text in indented.items())


class Action(Struct):
    """A gold tool call."""

    name: str
    arguments: dict[str, Any]
    requestor: Side = "assistant"
    compare_args: list[str] | None = None

    def matches(self, call: Call) -> bool:
        name, arguments = call
        keys = list(arguments) if self.compare_args is None else self.compare_args
        ours, theirs = (
            {key: each[key] for key in keys if key in each} for each in (self.arguments, arguments)
        )
        return name == self.name and ours == theirs


class Function(Struct):
    """A call that sets a task up, or that judges its end."""

    env_type: Side
    func_name: str
    arguments: dict[str, Any]
    assert_value: bool = True


class InitialState(Struct):
    initialization_actions: list[Function] | None = None
    # Only the benchmark's mock domain uses these two.
    initialization_data: None = None
    message_history: None = None


class Criteria(Struct):
    actions: list[Action] | None = None
    env_assertions: list[Function] | None = None
    communicate_info: list[str] | None = None
    nl_assertions: list[str] | None = None
    reward_basis: list[Check] | None = None

    def __post_init__(self) -> None:
        if self.reward_basis is None:
            self.reward_basis = ["DB", "COMMUNICATE"]


class Task(Struct):
    id: str
    user_scenario: Scenario
    evaluation_criteria: Criteria
    ticket: str | None = None
    initial_state: InitialState | None = None

    @property
    def to_judge(self) -> list[str]:
        """The assertions that only a judge can check, if they count."""
        criteria = self.evaluation_criteria
        return (criteria.nl_assertions or []) if "NL_ASSERTION" in (criteria.reward_basis or ()) else []

    def start(self, kind: type[Domain], database: Database) -> Domain:
        domain = kind(database)
        for action in (self.initial_state and self.initial_state.initialization_actions) or ():
            _run(domain, action.env_type, action.func_name, action.arguments)
        return domain

    def gold_state(self, kind: type[Domain], database: Database) -> Any:
        domain = self.start(kind, database)
        for action in self.evaluation_criteria.actions or ():
            with suppress(Exception):  # some are look-ups that are meant to fail
                _run(domain, action.requestor, action.name, action.arguments)
        return domain.state()

    def misses(
        self, domain: Domain, database: Database, said: Sequence[str], calls: Sequence[Call]
    ) -> Iterator[str]:
        """What is wrong at the end, in words, given what the agent `said` and both parties' `calls`."""
        criteria = self.evaluation_criteria
        basis = criteria.reward_basis or ()
        if "DB" in basis and (state := domain.state()) != (gold := self.gold_state(type(domain), database)):
            yield f"DB: the database differs from the gold one in {', '.join(_differences(state, gold))}."
        for assertion in (criteria.env_assertions or ()) if "ENV_ASSERTION" in basis else ():
            if (
                _run(domain, assertion.env_type, assertion.func_name, assertion.arguments)
                != assertion.assert_value
            ):
                yield f"ENV_ASSERTION: {assertion.func_name} does not hold."
        for action in (criteria.actions or ()) if "ACTION" in basis else ():
            if not any(map(action.matches, calls)):
                yield f"ACTION: the gold call of {action.name} was not made."
        for fact in (criteria.communicate_info or ()) if "COMMUNICATE" in basis else ():
            if not any(fact.lower() in text.lower().replace(",", "") for text in said):
                yield f"COMMUNICATE: the agent never said {fact!r}."


def _run(domain: Domain, side: Side, name: str, arguments: dict[str, Any]) -> Any:
    if name.startswith("_"):
        raise AttributeError(f"{name} is no function of the domain")
    result = getattr(domain if side == "assistant" else domain.customer_side, name)(**arguments)
    domain.sync()
    return result


def _differences(state: dict[str, Any], gold: dict[str, Any]) -> Iterator[str]:
    for table in state | gold:
        ours, theirs = state.get(table, {}), gold.get(table, {})
        yield from (f"{table}/{id}" for id in ours | theirs if ours.get(id) != theirs.get(id))
