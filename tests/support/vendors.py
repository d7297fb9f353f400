"""One reply, as each vendor's API would send it, and a server on loopback that does.

`tests/wire/test_vendor_types.py` holds all that is written here against the vendors' SDKs.
"""

import json
import re
from dataclasses import dataclass

from aiohttp import web

from hbench.http.exchange import Exchange
from hbench.models import Anthropic, Gemini, Ollama, OpenAIResponses
from tests.support.server import Server

FIRST_TOKEN_MS, TOKEN_MS = 200, 10
INPUT_TOKENS, CACHED_TOKENS = 50, 30
SIGNATURE = "RXFzQ0NrZ0lCUkFC"
SUMMARY = ("I add", " them up.")
LOGPROB = {"token": "x", "bytes": [120], "logprob": -0.25}
LOGPROBS = [LOGPROB | {"top_logprobs": [LOGPROB, {"token": "y", "bytes": [121], "logprob": -2.0}]}]


@dataclass
class Script:
    """A word is a token. The first is written at `FIRST_TOKEN_MS`, and another every `TOKEN_MS`."""

    text: str = "Answer: A"
    thought: str = ""
    shown: str = "streamed"  # the thought is streamed, summarised, encrypted or omitted
    counted: bool = True  # the usage says how many tokens the thought had
    tokens_an_event: int = 1
    calls: tuple = ()  # (name, arguments)
    ending: str = "stop"  # or length, or filtered
    logprobs: bool = False

    @property
    def thought_tokens(self):
        return len(self.thought.split())

    @property
    def output_tokens(self):
        return self.thought_tokens + len(self.text.split()) + 2 * len(self.calls)

    @property
    def thought_end_ms(self):
        return self.ms(max(self.thought_tokens, 1))

    @property
    def end_ms(self):
        return self.ms(max(self.output_tokens, 1))

    def ms(self, tokens):
        """When that many tokens have been written."""
        return FIRST_TOKEN_MS + TOKEN_MS * (tokens - 1)

    def thoughts(self):
        if self.shown == "summarised" and self.thought:  # it comes late and at once
            return [(self.thought_end_ms, piece) for piece in SUMMARY]
        return self._pieces(self.thought, 0) if self.shown == "streamed" else []

    def texts(self):
        return self._pieces(self.text, self.thought_tokens)

    def _pieces(self, text, before):
        words, size = re.findall(r"\s*\S+", text), self.tokens_an_event
        return [
            (self.ms(before + min(start + size, len(words))), "".join(words[start : start + size]))
            for start in range(0, len(words), size)
        ]


def _whole(pieces):
    return "".join(text for _, text in pieces)


class Wire:
    """`events(script)` gives (milliseconds, event) pairs, and `whole(script)` the body of a whole reply."""

    content_type = "text/event-stream"

    def frame(self, event):
        name = f"event: {event['type']}\n" if "type" in event else ""
        return f"{name}data: {json.dumps(event)}\n\n".encode()

    def model(self, **settings):
        return self.kind(**{"url": "http://127.0.0.1:9", "name": "served", "api_key_env": None} | settings)

    def exchange(self, script, stream=True):
        if not stream:
            return answered(self.whole(script))
        return self.streamed(self.events(script))

    def streamed(self, events):
        return Exchange(
            sent_ns=0,
            status=200,
            headers={"content-type": self.content_type},
            arrivals_ns=[ms * 10**6 for ms, _ in events],
            pieces=[self.frame(event) for _, event in events],
        )


def answered(body, status=200):
    return Exchange(sent_ns=0, status=status, arrivals_ns=[10**9], pieces=[json.dumps(body).encode()])


class Messages(Wire):
    name, kind, path = "anthropic", Anthropic, "/v1/messages"
    key_header = "x-api-key"

    def whole(self, script):
        content = [block for block, _, _ in self._blocks(script)]
        message = {
            "id": "msg_1",
            "type": "message",
            "role": "assistant",
            "model": "served",
            "content": content,
        }
        return message | self._ending(script) | {"usage": self._input() | self._output(script)}

    def events(self, script):
        start = self.whole(Script("")) | {"stop_reason": None, "usage": self._input() | {"output_tokens": 1}}
        events = [(5, {"type": "message_start", "message": start}), (6, {"type": "ping"})]
        for index, (block, emptied, deltas) in enumerate(self._blocks(script)):
            begun = {"type": "content_block_start", "index": index, "content_block": block | emptied}
            events.append((deltas[0][0] if "input" in block else events[-1][0], begun))
            events += [(ms, {"type": "content_block_delta", "index": index, "delta": d}) for ms, d in deltas]
            events.append((events[-1][0], {"type": "content_block_stop", "index": index}))
        ending = {"type": "message_delta", "delta": self._ending(script), "usage": self._output(script)}
        return [*events, (script.end_ms, ending), (script.end_ms, {"type": "message_stop"})]

    def _blocks(self, script):
        """Each block, what its start lacks, and its deltas."""
        if script.thought and script.shown == "encrypted":
            yield {"type": "redacted_thinking", "data": SIGNATURE}, {}, []
        elif script.thought:
            signature = "0123456789abcdef" * 2 if script.shown == "streamed" else SIGNATURE
            deltas = [(ms, {"type": "thinking_delta", "thinking": text}) for ms, text in script.thoughts()]
            deltas.append((script.thought_end_ms, {"type": "signature_delta", "signature": signature}))
            block = {"type": "thinking", "thinking": _whole(script.thoughts()), "signature": signature}
            yield block, {"thinking": "", "signature": ""}, deltas
        if script.text:
            deltas = [(ms, {"type": "text_delta", "text": text}) for ms, text in script.texts()]
            yield {"type": "text", "text": script.text}, {"text": ""}, deltas
        for place, (name, arguments) in enumerate(script.calls):
            text = json.dumps(arguments) if arguments else ""
            deltas = [{"type": "input_json_delta", "partial_json": part} for part in ("", text[:4], text[4:])]
            block = {"type": "tool_use", "id": f"call_{place}", "name": name, "input": arguments}
            yield block, {"input": {}}, [(script.end_ms, delta) for delta in deltas]

    def _ending(self, script):
        if script.ending == "filtered":
            return {"stop_reason": "refusal", "stop_details": {"type": "refusal", "category": "cyber"}}
        whole = "tool_use" if script.calls else "end_turn"
        return {"stop_reason": "max_tokens" if script.ending == "length" else whole}

    def _input(self):
        cached = {"cache_read_input_tokens": CACHED_TOKENS, "cache_creation_input_tokens": 8}
        return cached | {"input_tokens": INPUT_TOKENS - CACHED_TOKENS - 8}

    def _output(self, script):
        details = {"output_tokens_details": {"thinking_tokens": script.thought_tokens}}
        return {"output_tokens": script.output_tokens} | (details if script.counted else {})


class Responses(Wire):
    name, kind, path = "openai_responses", OpenAIResponses, "/v1/responses"
    key_header = "Authorization"

    def whole(self, script):
        usage = {
            "input_tokens": INPUT_TOKENS,
            "input_tokens_details": {"cached_tokens": CACHED_TOKENS, "cache_write_tokens": 0},
            "output_tokens": script.output_tokens,
            "total_tokens": INPUT_TOKENS + script.output_tokens,
        }
        if script.counted:  # OpenAI's always is; llama.cpp's never
            usage["output_tokens_details"] = {"reasoning_tokens": script.thought_tokens}
        reason = {"length": "max_output_tokens", "filtered": "content_filter"}.get(script.ending)
        return {
            "id": "resp_1",
            "object": "response",
            "created_at": 1,
            "model": "served",
            "error": None,
            "parallel_tool_calls": True,
            "tool_choice": "auto",
            "tools": [],
            "usage": usage,
            "status": "incomplete" if reason else "completed",
            "incomplete_details": reason and {"reason": reason},
            "output": [item for item, _, _ in self._items(script)],
        }

    def events(self, script):
        whole = self.whole(script)
        begun = whole | {"status": "in_progress", "output": [], "usage": None, "incomplete_details": None}
        events = [(5, {"type": "response.created", "response": begun})]
        for index, (item, emptied, deltas) in enumerate(self._items(script)):
            added = {"type": "response.output_item.added", "output_index": index, "item": item | emptied}
            events.append((deltas[0][0] if "call_id" in item else events[-1][0], added))
            events += [(ms, delta | {"item_id": item["id"], "output_index": index}) for ms, delta in deltas]
            done = {"type": "response.output_item.done", "output_index": index, "item": item}
            events.append((max(events[-1][0], script.thought_end_ms), done))
        events.append((script.end_ms, {"type": f"response.{whole['status']}", "response": whole}))
        return [(ms, event | {"sequence_number": place}) for place, (ms, event) in enumerate(events)]

    def _items(self, script):
        if script.thought:
            item, text = {"type": "reasoning", "id": "rs_1", "summary": []}, _whole(script.thoughts())
            if script.shown == "streamed":
                item["content"] = [{"type": "reasoning_text", "text": text}]
                event = {"type": "response.reasoning_text.delta", "content_index": 0}
            else:
                item["summary"] = [{"type": "summary_text", "text": text}] if text else []
                item["encrypted_content"] = None if script.shown == "omitted" else SIGNATURE
                event = {"type": "response.reasoning_summary_text.delta", "summary_index": 0}
            emptied = {"summary": [], "content": [], "encrypted_content": None}
            yield item, emptied, [(ms, event | {"delta": text}) for ms, text in script.thoughts()]
        if script.text:
            part = {"type": "output_text", "text": script.text, "annotations": []}
            part["logprobs"] = LOGPROBS * len(script.texts()) * script.logprobs
            item = {"type": "message", "id": "msg_1", "role": "assistant", "status": "completed"}
            bare = [{"token": "x", "logprob": -0.25}, {"token": "y", "logprob": -2.0}]
            event = {"type": "response.output_text.delta", "content_index": 0}
            event["logprobs"] = [bare[0] | {"top_logprobs": bare}] * script.logprobs
            deltas = [(ms, event | {"delta": text}) for ms, text in script.texts()]
            yield item | {"content": [part], "phase": "final_answer"}, {"content": []}, deltas
        for place, (name, arguments) in enumerate(script.calls):
            text, event = json.dumps(arguments), {"type": "response.function_call_arguments.delta"}
            item = {"type": "function_call", "id": f"fc_{place}", "call_id": f"call_{place}", "name": name}
            deltas = [(script.end_ms, event | {"delta": part}) for part in (text[:4], text[4:])]
            yield item | {"arguments": text}, {"arguments": ""}, deltas


class GenerateContent(Wire):
    name, kind, path = "gemini", Gemini, "/v1beta/models/served:"
    key_header = "x-goog-api-key"

    def whole(self, script):
        parts = [part for _, part in self._parts(script)]
        return self._event(script, parts, script.output_tokens, last=True, tokens=len(script.texts()))

    def events(self, script):
        parts = self._parts(script)
        events = [
            (ms, self._event(script, [part], (ms - FIRST_TOKEN_MS) // TOKEN_MS + 1, tokens=1))
            for ms, part in parts
        ]
        return [*events, (script.end_ms, self._event(script, [], script.output_tokens, last=True))]

    def _parts(self, script):
        said = [(ms, {"text": text}) for ms, text in script.texts()]
        calls = [
            (script.end_ms, {"functionCall": {"name": name, "args": args}}) for name, args in script.calls
        ]
        if script.thought and script.shown != "omitted" and (signed := calls[:1] or said[-1:]):
            signed[0][1]["thoughtSignature"] = SIGNATURE
        return [(ms, {"text": text, "thought": True}) for ms, text in script.thoughts()] + said + calls

    def _event(self, script, parts, written, last=False, tokens=0):
        candidate = {"content": {"role": "model"} | ({"parts": parts} if parts else {}), "index": 0}
        if last:
            candidate["finishReason"] = {"length": "MAX_TOKENS", "filtered": "SAFETY"}.get(
                script.ending, "STOP"
            )
        if script.logprobs and tokens:
            top = [{"token": "x", "logProbability": -0.25}, {"token": "y", "logProbability": -2.0}]
            candidate["logprobsResult"] = {
                "chosenCandidates": top[:1] * tokens,
                "topCandidates": [{"candidates": top}] * tokens,
            }
        usage = {
            "promptTokenCount": INPUT_TOKENS,
            "cachedContentTokenCount": CACHED_TOKENS,
            "candidatesTokenCount": written - script.thought_tokens,
            "thoughtsTokenCount": script.thought_tokens * script.counted,
            "totalTokenCount": INPUT_TOKENS + written,
        }
        usage = {name: count for name, count in usage.items() if count > 0}
        return {"candidates": [candidate], "usageMetadata": usage, "modelVersion": "served"}


class OllamaChat(Wire):
    name, kind, path = "ollama", Ollama, "/api/chat"
    key_header = "Authorization"
    content_type = "application/x-ndjson"

    def frame(self, event):
        return json.dumps(event).encode() + b"\n"

    def whole(self, script):
        said = {
            "content": script.text,
            "thinking": _whole(script.thoughts()),
            "tool_calls": self._calls(script),
        }
        return self._line(said, LOGPROBS * len(script.texts()) * script.logprobs) | self._ending(script)

    def events(self, script):
        events = [(ms, self._line({"thinking": text})) for ms, text in script.thoughts()]
        events += [
            (ms, self._line({"content": text}, LOGPROBS * script.logprobs)) for ms, text in script.texts()
        ]
        events += [(script.end_ms, self._line({"tool_calls": [call]})) for call in self._calls(script)]
        return [*events, (script.end_ms, self._line({}) | self._ending(script))]

    def _calls(self, script):
        return [{"function": {"name": name, "arguments": arguments}} for name, arguments in script.calls]

    def _line(self, said, logprobs=()):
        line = {"model": "served", "message": {"role": "assistant", "content": ""} | said, "done": False}
        bare = [{"token": "x", "logprob": -0.25}, {"token": "y", "logprob": -2.0}]
        return line | ({"logprobs": [bare[0] | {"top_logprobs": bare}] * len(logprobs)} if logprobs else {})

    def _ending(self, script):
        counts = {"prompt_eval_count": INPUT_TOKENS, "eval_count": script.output_tokens}
        return {"done": True, "done_reason": script.ending} | counts


MESSAGES, RESPONSES, GEMINI, OLLAMA = WIRES = Messages(), Responses(), GenerateContent(), OllamaChat()

OLLAMA_SHOW = {
    "capabilities": ["completion", "tools", "thinking", "vision"],
    "model_info": {"general.architecture": "llama", "llama.context_length": 131072},
}


class VendorServer(Server):
    """`answer(body)` gives a `Script` or an aiohttp response. `documents` has all else, by path."""

    def __init__(self, wire, answer=lambda body: Script(), documents=None):
        self.wire, self.targets = wire, []
        self.documents = {
            "/v1/models": {"data": [{"id": "served"}]},
            "/v1beta/models": {"models": [{"name": "models/served"}]},
            "/api/tags": {"models": [{"name": "served", "digest": "d1"}]},
            "/api/show": OLLAMA_SHOW,
        } | (documents or {})
        super().__init__(answer)

    @property
    def arguments(self):
        return [f"model={self.wire.name}", f"model.url={self.url}"]

    async def handle(self, request, body):
        self.targets.append(request.path_qs)
        if not isinstance(script := self.answer(body), Script):
            return script
        if not (body.get("stream") or request.query.get("alt") == "sse"):
            return web.json_response(self.wire.whole(script))
        frames = b"".join(self.wire.frame(event) for _, event in self.wire.events(script))
        return web.Response(body=frames, content_type=self.wire.content_type)

    async def _start(self, port, tls):
        app = web.Application()
        app.router.add_route("*", "/{path:.*}", self._route)
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.1)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", port).start()
        return self._runner.addresses[0][1]

    async def _route(self, request):
        if (document := self.documents.get(request.path)) is not None:
            return document() if callable(document) else web.json_response(document)
        if request.method == "POST" and request.path != "/api/show":
            return await self._receive(request)
        return web.json_response({"error": "not found"}, status=404)
