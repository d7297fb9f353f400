from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from hbench.runners.base import Runner, Shard


@dataclass(kw_only=True)
class LocalRunner(Runner):
    def run(self, shards: Sequence[Shard], emit: Callable[[Shard, Any], None]) -> None:
        for shard in shards:
            shard.run(partial(emit, shard))
