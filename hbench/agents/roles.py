"""The other models of an episode, such as a customer or a judge, which are not the ones under test."""

import asyncio
import re
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial

from hbench._settings import overrides
from hbench.agents.tool_episode import Player
from hbench.errors import HbenchError, InputError, RunError
from hbench.models import ApiModel, Model, Replay
from hbench.models.base import CALLS
from hbench.records import Reply, Request

_USUAL_OUT_LEN = 2048


def check_role(role: str, model: Model) -> None:
    if not isinstance(model, Model) or isinstance(model, Replay) or not overrides(model, Model, "ask"):
        raise InputError(f"The {role} must be a model that generates. Choose one, as in model@{role}=openai.")
    try:
        model.check()
    except InputError as error:
        raise InputError(of_role(role, error)) from None


def of_role(role: str, text: object) -> str:
    """An error or note of a role's model, with the names that its settings have."""
    return f"The {role}: " + re.sub(r"(?<![\w/.-])model\.(?=[a-z_]{3})", f"{role}.", str(text))


class Cast:
    """The roles' models in one event loop. They stay connected while any episode is being played."""

    def __init__(self, models: Mapping[str, Model]) -> None:
        self._models = models
        self._slots = {role: asyncio.Semaphore(model.batch_size) for role, model in models.items()}
        self._connections, self._episodes = AsyncExitStack(), 0

    @asynccontextmanager
    async def players(self) -> AsyncIterator[dict[str, Player]]:
        self._episodes += 1
        try:
            if self._episodes == 1:
                for model in self._models.values():
                    await self._connections.enter_async_context(model.connect())
            yield {role: partial(self._ask, role) for role in self._models}
        finally:
            self._episodes -= 1
            if not self._episodes:
                await self._connections.pop_all().aclose()

    async def _ask(self, role: str, request: Request) -> Reply:
        model = self._models[role]
        request = request.replace(
            max_out_len=model.max_out_len or _USUAL_OUT_LEN, usual_limit=model.max_out_len is None
        )
        if request.tools and isinstance(model, ApiModel) and not model.carries_tools:
            raise RunError(
                f"The {role} has tools, which {type(model).__name__} cannot carry. Use model@{role}=vllm_api."
            )
        unlisted = CALLS.set(None)  # a call that is listed counts in the tested model's timings
        try:
            async with self._slots[role]:
                return await ask_if_it_fits(model, request)
        except HbenchError as error:
            raise RunError(of_role(role, error)) from None
        finally:
            CALLS.reset(unlisted)


async def ask_if_it_fits(model: Model, request: Request) -> Reply:
    """A local model would cut a long prompt to fit, and the task with it."""
    if not model.fits(request):
        return Reply(error="The conversation does not fit the context window.", error_kind="context")
    return await model.ask(model.within_window(request))
