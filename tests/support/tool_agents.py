"""A scripted OpenAI-style endpoint whose replies may call tools."""

import inspect
import json

from aiohttp import web

from tests.support.server import Server


def call(name, /, **arguments):
    return name, json.dumps(arguments)


class CallingServer(Server):
    """`answer(body)` may also give a list of (name, arguments as text). A bad history is refused."""

    @property
    def arguments(self):
        return [*super().arguments, "model.stream=false"]

    def role(self, key):
        return [f"{key}.url={self.url}", f"{key}.stream=false"]

    async def handle(self, request, body):
        if fault := fault_in(body["messages"]):
            return web.json_response({"error": {"message": fault}}, status=400)
        reply = self.answer(body)
        reply = await reply if inspect.isawaitable(reply) else reply
        if not isinstance(reply, list):
            return await self.respond(request, body, reply) if isinstance(reply, str) else reply
        calls = [
            {"id": f"call{len(body['messages'])}-{place}", "function": {"name": name, "arguments": arguments}}
            for place, (name, arguments) in enumerate(reply)
        ]
        choice = {"message": {"content": None, "tool_calls": calls}, "finish_reason": "tool_calls"}
        return web.json_response(
            {"choices": [choice], "usage": {"prompt_tokens": 500, "completion_tokens": 7}}
        )


def fault_in(messages):
    """Each call must have an object for arguments, and be followed by its one result."""
    waiting = []
    for message in messages:
        if message["role"] == "tool":
            if message["tool_call_id"] not in waiting:
                return "a result without a call"
            waiting.remove(message["tool_call_id"])
        elif waiting:
            return "a call without a result"
        for each in message.get("tool_calls", ()):
            waiting.append(each["id"])
            try:
                assert isinstance(json.loads(each["function"]["arguments"]), dict)
            except (ValueError, AssertionError):
                return "arguments that are no object"
    return "a call without a result" if waiting else None


def turn_of(body):
    """How many replies the model has given so far."""
    return sum(message["role"] == "assistant" for message in body["messages"])


def in_order(*replies):
    """Gives these replies in turn, and then the last one again."""
    return lambda body: replies[min(turn_of(body), len(replies) - 1)]
