"""Puts a judge's questions to its model."""

import asyncio
import re
from collections.abc import Iterator
from contextlib import AsyncExitStack

from hbench.errors import RunError
from hbench.models import ApiModel, LocalModel, Model
from hbench.records import Reply, Request


def of_the_judge(error: Exception) -> str:
    return "The judge: " + re.sub(r"(?<![\w/.-])model\.(?=[a-z_]{3})", "judge.", str(error))


def answered(model: Model, requests: list[Request]) -> Iterator[tuple[Request, Reply]]:
    """Each reply as it arrives, so that its verdict is saved at once."""
    if not requests:
        return
    try:
        if isinstance(model, ApiModel):
            yield from _served(model, requests)
        elif isinstance(model, LocalModel):
            for batch in model.batches(requests):
                yield from zip(batch, model.generate(batch), strict=True)
    except RunError as error:
        raise RunError(of_the_judge(error)) from None


def _served(model: ApiModel, requests: list[Request]) -> Iterator[tuple[Request, Reply]]:
    async def ask(request: Request) -> tuple[Request, Reply]:
        return request, await model.generate(request)

    waiting, connection = requests[::-1], AsyncExitStack()
    in_flight: set[asyncio.Task[tuple[Request, Reply]]] = set()
    with asyncio.Runner() as runner:
        runner.run(connection.enter_async_context(model.connect()))
        try:
            while waiting or in_flight:
                while waiting and len(in_flight) < model.batch_size:
                    in_flight.add(runner.get_loop().create_task(ask(waiting.pop())))
                done, _ = runner.run(asyncio.wait(in_flight, return_when=asyncio.FIRST_COMPLETED))
                for task in done:
                    yield task.result()
                    in_flight.remove(task)
        finally:
            for task in in_flight:
                task.cancel()
            if in_flight:
                runner.get_loop().run_until_complete(asyncio.gather(*in_flight, return_exceptions=True))
            runner.run(connection.aclose())
