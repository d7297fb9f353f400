"""A τ²-bench domain as a dataset, with a sample for each task."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self

import msgspec

from hbench._settings import PositiveInt, digest
from hbench.agents.environment import ToolDataset
from hbench.agents.recordings import Recordings
from hbench.agents.tau2.conversation import Conversation, stop_schema
from hbench.agents.tau2.files import CUSTOMER, JUDGE, DataFolder, Results, filled, read_results
from hbench.agents.tau2.task import Instructions, Task
from hbench.agents.tools import Refusal
from hbench.errors import InputError
from hbench.models import Model
from hbench.prompts import Retriever
from hbench.records import Message, Request, Sample

# The benchmark sends none, but many chat templates and protocols insist on a user's message.
_SOLO_OPENING = "Please solve the ticket."
# The digests of each edition's `base` tasks.
_EDITIONS = {
    **dict.fromkeys(("234ce96bbff0d7f4", "2ac135fa6a6ecc19", "cbbb9a7bedda053e"), "1.0.1"),
    **dict.fromkeys(("56d9e385b1a1680f", "b1ca21bc5ad150ab"), "v0.2.0"),
}


@dataclass(kw_only=True)
class Tau2(ToolDataset):
    domain: Literal["retail", "airline", "telecom"]
    tasks: str = "tasks.json"
    split: str | None = "base"
    solo: bool = False
    max_steps: PositiveInt = 200
    max_errors: PositiveInt = 10

    def __post_init__(self) -> None:
        self._results: Results | None = None
        if self.solo and self.domain != "telecom":
            raise InputError(
                f"Only telecom's tasks have a solo mode, not {self.domain}'s. Leave dataset.solo out."
            )
        if self.prompt is not None:
            raise InputError(
                f"{self.label} has no prompt template. Put a prompts.json in its folder instead."
            )

    @property
    def label(self) -> str:
        return self.name or f"tau2_{self.domain}{'_solo' * self.solo}"

    def load(self) -> list[Sample]:
        return [
            Sample(
                id=task.id,
                fields={
                    "question": self._question(task),
                    "task": msgspec.to_builtins(task),
                    "do_nothing": self._passes_idle(task),
                },
            )
            for task in self._tasks
        ]

    def opening(self, retriever: Retriever, sample: Sample) -> Request:
        data = self._data
        prompts, schemas = data.prompts, list(data.agent_schemas.values())
        if self.solo:
            schemas += [*data.customer_schemas.values(), stop_schema(data)]
            system = filled(
                prompts.solo_system,
                agent_instruction=filled(
                    prompts.solo_instruction, stop_function_name=prompts.solo_stop_tool.name
                ),
                domain_policy=self._policy,
                ticket=sample.fields["question"],
            )
        else:
            system = filled(
                prompts.agent_system, agent_instruction=prompts.agent_instruction, domain_policy=self._policy
            )
        second = Message("user", _SOLO_OPENING) if self.solo else Message("assistant", prompts.greeting)
        return retriever.asking(sample.replace(tools=tuple(schemas)), [Message("system", system), second])

    def new_environment(self, sample: Sample) -> Conversation:
        task = msgspec.convert(sample.fields["task"], Task)
        return Conversation(
            self._data, task, solo=self.solo, max_steps=self.max_steps, max_errors=self.max_errors
        )

    def settings(self) -> dict[str, Any]:
        data = self._data
        customer = None if self.solo else [data.guidelines, data.customer_schemas]
        files = digest([data.database, data.prompts, customer])
        return super().settings() | {
            "max_steps": self.max_steps,
            "max_errors": self.max_errors,
            "files": files,
        }

    def cast(self) -> Mapping[str, Model]:
        chosen = {sample.id for sample in self.samples}
        needed = [CUSTOMER] * (not self.solo) + [JUDGE] * any(
            t.to_judge for t in self._tasks if t.id in chosen
        )
        if self._results:
            needed = [role for role in needed if role != CUSTOMER]
        for role in (role for role in needed if role not in self.roles):
            raise InputError(
                f"These tasks need a {role}. Choose one with +model@dataset.roles.{role}=openai."
            )
        return {role: self.roles[role] for role in needed}

    def replaying(self, path: Path) -> tuple[Self, Recordings]:
        results, recordings = read_results(path, self.domain, self._data.prompts.solo_stop_tool.name)
        if self.solo and not results.solo:
            raise InputError(f"{path} was played with a customer. Leave dataset.solo out.")
        played = replace(
            self,
            solo=results.solo,
            max_steps=results.max_steps or self.max_steps,
            max_errors=results.max_errors or self.max_errors,
        )
        played._results = results
        return played, recordings

    def notes(self, *, load_run: bool) -> list[str]:
        idle = sum(sample.fields["do_nothing"] for sample in self.samples)
        notes = [f"An agent that does nothing passes {idle} of these {len(self.samples)} tasks."]
        if results := self._results:
            customer = (
                f", whose customer was {results.customer}" if results.customer and not self.solo else ""
            )
            notes.append(f"The tasks are those of the results file{customer}.")
            if results.unplayed:
                notes.append(f"{results.unplayed} of its tasks have no episode, and are not in the score.")
            if len(counts := results.trial_counts) > 1:
                notes.append(
                    f"Its tasks have {min(counts)} to {max(counts)} episodes each. success_rate counts each "
                    "episode once, and pass^1 each task."
                )
            return notes
        base = self._tasks if self.split == "base" else self._data.tasks(self.tasks, "base")
        edition = _EDITIONS.get(own := digest(base))
        notes.append(
            f"The tasks are τ²-bench {edition}'s (split: {self.split or 'none'})."
            if edition
            else f"The tasks ({own}) are of no edition of τ²-bench that hbench knows."
        )
        missing = {"prompts": not self._data.has_prompts, "tool descriptions": not self._data.has_schemas}
        if own_words := " and ".join(name for name, absent in missing.items() if absent):
            notes.append(f"The {own_words} are in hbench's words, so scores may differ from published ones.")
        return notes

    @cached_property
    def _data(self) -> DataFolder:
        return DataFolder(self.path, self.domain)

    @cached_property
    def _tasks(self) -> list[Task]:
        return self._results.tasks if self._results else self._data.tasks(self.tasks, self.split)

    @cached_property
    def _policy(self) -> str:
        return self._data.policy(solo=self.solo)

    def _question(self, task: Task) -> str:
        if self.solo and task.ticket is None:
            raise InputError(f"Task {task.id} has no ticket. Leave dataset.solo out.")
        told = task.user_scenario.instructions
        return (
            str(task.ticket)
            if self.solo
            else told.reason_for_call
            if isinstance(told, Instructions)
            else told
        )

    def _passes_idle(self, task: Task) -> bool:
        """Whether doing nothing passes, given that a judge would fail it. This also tries the task out."""
        data = self._data
        try:
            said = [] if self.solo else [data.prompts.greeting]
            misses = list(task.misses(task.start(data.kind, data.database), data.database, said, []))
        except (AttributeError, LookupError, TypeError, Refusal) as error:
            raise InputError(
                f"Task {task.id} cannot be set up or checked ({error}). Use {self.domain}'s tasks."
            ) from None
        return not (misses or task.to_judge)
