import asyncio
import socket
from contextlib import ExitStack, closing

from hbench.http.stamps import StampedReader, kernel_stamps_work
from tests.support import need


def test_a_first_token_does_not_wait_behind_hundreds_of_streams():
    need(kernel_stamps_work(), "Linux's receive timestamps")
    order = []

    class Stream(asyncio.Protocol):
        def receive(self, data, arrived_ns):
            if not order:  # it arrives just after the pass over the others has begun
                far_ends[-1].send(b"first")
            order.append(data)

    async def read(stack):
        reader = stack.enter_context(closing(StampedReader()))
        for _ in range(301):
            near, far = socket.socketpair()
            far_ends.append(stack.enter_context(far))
            transport, stream = await asyncio.get_running_loop().create_connection(Stream, sock=near)
            reader.adopt(transport, stream)
            transports.append(transport)
        reader.expect_reply(stream)
        for far in far_ends[:-1]:
            far.send(b"later")
        while len(order) < 301:
            await asyncio.sleep(0)
        reader.close()
        for transport in transports:
            transport.abort()

    far_ends, transports = [], []
    with ExitStack() as stack:
        asyncio.run(read(stack))

    assert order.index(b"first") < 64
