"""The tuned path of a load run: encode before, send and stamp during, parse after."""

import gc
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from functools import partial
from itertools import chain
from pathlib import Path

import msgspec

from hbench._clock import elapsed_ms
from hbench.load.health import watching
from hbench.load.pacer import Pacer
from hbench.load.spool import SpoolWriter, pack_request, read_spool
from hbench.models import ApiModel
from hbench.models.transports.thin import Capture, ThinTransport
from hbench.records import ClientHealth, Prediction, Request, Traffic

_PREPARED_BYTES = 128 << 20  # past this, requests are encoded as they are needed
_PREPARED_REQUESTS = 100_000
_SENT, _ANSWERED, _FAILED = Traffic(sent=1), Traffic(answered=1), Traffic(answered=1, failed=1)
_Prepared = tuple[bytes, msgspec.Raw]


class EncodingChanged(Exception):
    """The server refused an optional field, so the prepared requests are of no use."""


async def send_on_clock(
    model: ApiModel,
    transport: ThinTransport,
    schedule: Iterable[tuple[float | None, Request]],
    *,
    cap: int | None,
    duration_s: float | None,
    spool_path: Path,
    emit: Callable[[Traffic | ClientHealth], None],
    before_start: Callable[[], None],
) -> None:
    path = model.request_path()
    prepared = _ahead(
        (at_s, (transport.frame(path, model.encode(request)), pack_request(request)))
        for at_s, request in schedule
    )

    def launch(item: _Prepared, due_ns: int | None) -> None:
        transport.start(item[0], partial(finish, item[1], due_ns))
        emit(_SENT)

    def finish(packed: msgspec.Raw, due_ns: int | None, capture: Capture) -> None:
        try:
            if 400 <= capture.status < 500:
                request = msgspec.msgpack.decode(packed, type=Request)
                if model.adapt_to(model.decode(capture.unframe(), request)):
                    raise EncodingChanged
            pacer.finished()
            spool.write(packed, due_ns, capture)
            emit(_ANSWERED if capture.status == 200 and not capture.error else _FAILED)
        except Exception as error:
            failures.append(error)
            pacer.abort(error)

    failures: list[Exception] = []
    pacer = Pacer(prepared, launch, cap=cap, duration_s=duration_s)
    await transport.preconnect(cap or 0)
    before_start()
    gc.disable()  # one collection stalls every stream for milliseconds
    try:
        with closing(SpoolWriter(spool_path)) as spool, watching(emit):
            await pacer.run()
    finally:
        gc.enable()
    if failures:  # from the last request, which the pacer had already counted
        raise failures[0]


def parse_spool(model: ApiModel, spool_path: Path) -> Iterator[Prediction]:
    for request, due_ns, capture in read_spool(spool_path):
        reply = model.decode(capture.unframe(), request)
        if reply.timings and due_ns is not None:
            reply.timings.queued_ms = elapsed_ms(due_ns, capture.sent_ns)
        yield Prediction.of(request, reply)


def _ahead(items: Iterator[tuple[float | None, _Prepared]]) -> Iterator[tuple[float | None, _Prepared]]:
    ready, size_bytes = [], 0
    for item in items:
        ready.append(item)
        size_bytes += len(item[1][0]) + len(item[1][1])
        if size_bytes > _PREPARED_BYTES or len(ready) >= _PREPARED_REQUESTS:
            break
    return chain(ready, items)
