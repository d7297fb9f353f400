"""One measurement at one load, in one process."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from hbench._settings import derive_seed
from hbench.inferencers import BaseApiInferencer, BaseInferencer, GenInferencer
from hbench.inferencers.base import Emit, send_paced
from hbench.load import Load
from hbench.load.clocked import EncodingChanged, parse_spool, send_on_clock
from hbench.load.loop import run_async
from hbench.models import ApiModel, Model
from hbench.models.transports.thin import ThinTransport
from hbench.prompts import Retriever
from hbench.records import Request

_BUILT_AT_ONCE = 64


@dataclass(frozen=True, kw_only=True)
class LoadRun:
    model: Model
    inferencer: BaseInferencer
    retriever: Retriever
    load: Load
    salt: str
    spool_path: Path
    share: tuple[int, int] = (0, 1)  # this process's place, of how many that split the schedule

    def run(self, emit: Emit, before_start: Callable[[], None] = lambda: None) -> None:
        """`before_start` is called when all is ready, and may block until a common start."""
        if self.load.warmup:
            warmup = replace(self.load, requests=self.load.warmup, duration_s=None, rate=None, warmup=0)
            replace(self, load=warmup, salt=f"{self.salt}/warmup").run(lambda record: None)
        if isinstance(self.model, ApiModel) and isinstance(self.inferencer, BaseApiInferencer):
            self._run_served(self.model, self.inferencer, emit, before_start)
        else:
            requests = [request for _, request in self._schedule()]
            before_start()
            self.inferencer.run(requests, self.model, self.load, emit)

    def _run_served(
        self, model: ApiModel, inferencer: BaseApiInferencer, emit: Emit, before_start: Callable[[], None]
    ) -> None:
        place, sharers = self.share
        cap = self.load.cap(model.batch_size)
        cap = cap and len(range(place, cap, sharers))

        async def send() -> None:
            transport = ThinTransport(model.endpoint())
            async with model.connect(transport, retry=False, on_traffic=emit):
                if type(inferencer).do_request is GenInferencer.do_request:
                    await send_on_clock(
                        model,
                        transport,
                        self._schedule(),
                        cap=cap,
                        duration_s=self.load.duration_s,
                        spool_path=self.spool_path,
                        emit=emit,
                        before_start=before_start,
                    )
                else:  # it needs each reply at once, so parsing cannot wait
                    await transport.preconnect(cap or 0)
                    before_start()
                    await send_paced(
                        inferencer, model, self._schedule(), emit, cap=cap, duration_s=self.load.duration_s
                    )

        try:
            while True:
                try:
                    return run_async(send())
                except EncodingChanged:
                    self.spool_path.unlink()
        finally:
            if self.spool_path.exists():
                for prediction in parse_spool(model, self.spool_path):
                    emit(prediction)
                self.spool_path.unlink()

    def _schedule(self) -> Iterator[tuple[float | None, Request]]:
        return islice(self.load.schedule(self._requests()), self.share[0], None, self.share[1])

    def _requests(self) -> Iterator[Request]:
        samples = islice(self.retriever.dataset.workload(self.salt, self.load.requests), self.load.requests)
        repeats: Counter[str] = Counter()
        while batch := list(islice(samples, _BUILT_AT_ONCE)):
            for request in self.inferencer.get_data_list(self.retriever.over(batch)):
                request.repeat = repeats[request.id]
                request.seed = derive_seed(self.load.seed, request.id, request.repeat)
                repeats[request.id] += 1
                yield request
