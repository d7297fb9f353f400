"""What each protocol's server would send, written from its documents and source."""

import json

from aiohttp import web

from tests.support.server import Server


def sse(*events):
    texts = (event if isinstance(event, str) else json.dumps(event, ensure_ascii=False) for event in events)
    return "".join(f"data: {text}\n\n" for text in texts).encode()


def _usage(tokens):
    return {"prompt_tokens": 7, "completion_tokens": tokens}


class Chat:
    option, path, stream_path, input_tokens = "vllm_api", "/v1/chat/completions", "/v1/chat/completions", 7
    error = ({"error": {"message": "engine died", "type": "InternalServerError", "code": 500}}, "[DONE]")

    def choice(self, key, text, finish_reason=None):
        return [{"index": 0, key: {"content": text}, "finish_reason": finish_reason}]

    def whole(self, text, tokens, cut=False):
        return {"choices": self.choice("message", text, "length" if cut else "stop"), "usage": _usage(tokens)}

    def events(self, pieces, tokens, cut=False):
        return [
            {"choices": self.choice("delta", "")},
            *({"choices": self.choice("delta", piece)} for piece in pieces),
            {"choices": self.choice("delta", "", "length" if cut else "stop")},
            {"choices": [], "usage": _usage(tokens)},
            "[DONE]",
        ]

    def prompt(self, body):
        return body["messages"][-1]["content"]


class Completions(Chat):
    option, path, stream_path = "vllm_completions", "/v1/completions", "/v1/completions"

    def choice(self, key, text, finish_reason=None):
        return [{"index": 0, "text": text, "finish_reason": finish_reason}]

    def prompt(self, body):
        return body["prompt"]


class Tgi:
    option, path, stream_path, input_tokens = "tgi", "/generate", "/generate_stream", 7
    error = ({"error": "engine died", "error_type": "generation"},)

    def details(self, tokens, cut):
        return {"finish_reason": "length" if cut else "eos_token", "generated_tokens": tokens, "seed": None}

    def whole(self, text, tokens, cut=False):
        return {"generated_text": text, "details": self.details(tokens, cut)}

    def events(self, pieces, tokens, cut=False):
        texts = [(piece, False) for piece in pieces] + ([] if cut else [("</s>", True)])
        events = [
            {"token": {"id": 1, "text": text, "special": special}, "generated_text": None, "details": None}
            for text, special in texts
        ]
        events[-1] |= self.whole("".join(pieces), tokens, cut)
        events[-1]["details"]["input_length"] = 7
        return events

    def prompt(self, body):
        return body["inputs"]


class Mindie(Tgi):
    option, path, stream_path, input_tokens = "mindie_api", "/infer", "/infer", None
    error = ({"error": "engine died", "error_type": "Generation Error"},)

    def events(self, pieces, tokens, cut=False):
        events = [{"decode_time": 9.1, "token": {"id": [1], "text": piece}} for piece in pieces[:-1]]
        return [*events, {"token": {"id": [2], "text": None}} | self.whole("".join(pieces), tokens, cut)]


class TritonVllm:
    option, input_tokens = "triton", 7
    path, stream_path = "/v2/models/served/generate", "/v2/models/served/generate_stream"
    error = ({"error": "engine died"},)

    def whole(self, text, tokens, cut=False):
        counts = {"num_input_tokens": 7, "num_output_tokens": tokens}
        return {"text_output": text, "finish_reason": "length" if cut else "stop"} | counts

    def events(self, pieces, tokens, cut=False):
        early = [self.whole(piece, 1) | {"finish_reason": "None"} for piece in pieces[:-1]]
        return [*early, self.whole(pieces[-1], tokens - len(early), cut)]

    def prompt(self, body):
        return body["text_input"]


PROTOCOLS = [Chat(), Completions(), Tgi(), Mindie(), TritonVllm()]


class ProtocolServer(Server):
    """Answers `answer(prompt)` in one protocol, a word to a token, and at no other path."""

    def __init__(self, protocol, answer, **options):
        self.protocol = protocol
        super().__init__(answer, **options)

    @property
    def arguments(self):
        return [f"model={self.protocol.option}", f"model.url={self.url}"]

    async def handle(self, request, body):
        protocol = self.protocol
        if request.path == "/v2/repository/index":
            return web.json_response([{"name": "served", "version": "1", "state": "READY"}])
        streamed = body.get("stream", request.path.endswith("_stream"))
        if request.path != (protocol.stream_path if streamed else protocol.path):
            return web.json_response({"detail": "Not Found"}, status=404)
        pieces = [f" {word}" for word in self.answer(protocol.prompt(body)).split()]
        if not streamed:
            whole = protocol.whole("".join(pieces), len(pieces))
            return web.json_response(whole, headers={"x-prompt-tokens": "7"} if protocol.input_tokens else {})
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        await response.prepare(request)
        for event in protocol.events(pieces, len(pieces)):
            await response.write(sse(event))
        return response
