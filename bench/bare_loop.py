"""The least that sending takes: `python -m bench.bare_loop URL BODIES CONCURRENCY`, a body to a line."""

import asyncio
import sys
from collections.abc import Iterator
from pathlib import Path

import aiohttp


async def _send(url: str, bodies: Iterator[bytes], concurrency: int) -> None:
    async def client() -> None:
        for body in bodies:
            async with session.post(url, data=body, raise_for_status=True) as response:
                await response.read()

    connector = aiohttp.TCPConnector(limit=0)
    async with aiohttp.ClientSession(
        connector=connector, headers={"Content-Type": "application/json"}
    ) as session:
        await asyncio.gather(*(client() for _ in range(concurrency)))


if __name__ == "__main__":
    with Path(sys.argv[2]).open("rb") as lines:
        asyncio.run(_send(sys.argv[1], lines, int(sys.argv[3])))
