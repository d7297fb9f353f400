"""A scripted OpenAI-style endpoint on loopback."""

import asyncio
import inspect
import json
import re
import threading

from aiohttp import web


def prompt_of(body):
    """The text of a completion request, or the last message of a chat."""
    return body["prompt"] if "prompt" in body else body["messages"][-1]["content"]


class Server:
    """`answer(body)`, plain or async, gives the reply's text or a whole aiohttp response.

    A subclass overrides `handle` for anything else.
    """

    def __init__(self, answer=lambda body: "A", *, port=0, ttft_s=0.0, gap_s=0.0, tls=None):
        self.answer, self.ttft_s, self.gap_s = answer, ttft_s, gap_s
        self.bodies, self.headers = [], []
        self.in_flight = self.most_in_flight = 0
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self.port = asyncio.run_coroutine_threadsafe(self._start(port, tls), self._loop).result()
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"

    @property
    def arguments(self):
        return ["model=vllm_api", f"model.url={self.url}"]

    def close(self):
        if self._thread.is_alive():
            asyncio.run_coroutine_threadsafe(self._runner.cleanup(), self._loop).result()
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    def routes(self):
        """Further routes to serve."""
        return []

    async def handle(self, request, body):
        reply = self.answer(body)
        reply = await reply if inspect.isawaitable(reply) else reply
        return await self.respond(request, body, reply) if isinstance(reply, str) else reply

    async def respond(self, request, body, text, finish_reason="stop"):
        """Send `text`, a word to a token."""
        tokens = re.findall(r"\s*\S+|\s+", text)
        usage = {"prompt_tokens": len(str(prompt_of(body)).split()), "completion_tokens": len(tokens)}

        def choices(key, content, finish_reason=None):
            said = {key: {"content": content}} if "messages" in body else {"text": content}
            return [{"index": 0, "finish_reason": finish_reason, **said}]

        if not body.get("stream"):
            await asyncio.sleep(self.ttft_s + self.gap_s * len(tokens))
            return web.json_response({"choices": choices("message", text, finish_reason), "usage": usage})
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        await response.prepare(request)
        for place, token in enumerate(tokens):
            await asyncio.sleep(self.gap_s if place else self.ttft_s)
            await response.write(_event({"choices": choices("delta", token)}))
        ending = _event({"choices": choices("delta", "", finish_reason)})
        await response.write_eof(ending + _event({"choices": [], "usage": usage}) + b"data: [DONE]\n\n")
        return response

    async def _start(self, port, tls):
        app = web.Application(client_max_size=1 << 28)
        app.router.add_get("/v1/models", self._list_models)
        app.add_routes(self.routes())
        app.router.add_post("/{path:.*}", self._receive)
        self._runner = web.AppRunner(app, access_log=None, handler_cancellation=True, shutdown_timeout=0.1)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", port, ssl_context=tls, backlog=1024).start()
        return self._runner.addresses[0][1]

    async def _list_models(self, request):
        return web.json_response({"data": [{"id": "served"}]})

    async def _receive(self, request):
        body = await request.json()
        self.bodies.append(body)
        self.headers.append(request.headers)
        self.in_flight += 1
        self.most_in_flight = max(self.most_in_flight, self.in_flight)
        try:
            return await self.handle(request, body)
        finally:
            self.in_flight -= 1


def _event(data):
    return f"data: {json.dumps(data)}\n\n".encode()
