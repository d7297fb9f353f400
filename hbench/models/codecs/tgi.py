"""Hugging Face Text Generation Inference's own protocol, and Ascend MindIE's, which derives from it."""

from collections.abc import Mapping
from typing import Any
from urllib.parse import unquote

from hbench._text import well_formed
from hbench.errors import InputError
from hbench.models.api import ApiModel
from hbench.models.codecs.media import is_inline
from hbench.models.codecs.openai import listed_models
from hbench.models.codecs.prompt_logprobs import PromptLogprobs, PromptToken, checked
from hbench.models.decoding import Delta, without_none
from hbench.records import Media, Reply, Request, media_of

_MOST_STOPS = 4  # the server's default limit. The others are applied to the reply


class TGIStyle(ApiModel):
    """What TGI and MindIE's protocol, which derives from it, have in common."""

    unsupported_settings = ("reasoning_effort", "top_logprobs")

    def describe(self) -> None:
        info = self.fetch("/info")
        if isinstance(info, dict) and isinstance(model_id := info.get("model_id"), str):
            self.name, self.stated_window = self.name or well_formed(model_id), info.get("max_total_tokens")
            self._tell(engine="tgi", version=info.get("version"), slots=info.get("max_batch_size"))
            self._served = well_formed(
                f"{model_id}@{info['model_sha']}" if info.get("model_sha") else model_id
            )

    def parameters(self, request: Request) -> dict[str, Any]:
        if request.ignore_eos and "ignore_eos" not in self.extra_body.get("parameters", {}):
            self._note("This protocol has no ignore_eos, so replies may end before the length asked for.")
        parameters: dict[str, Any] = {"max_new_tokens": request.max_out_len, "details": True}
        # A temperature of 0 and a top_p of 1 are refused, and any sampling field turns sampling on.
        if self.temperature == 0:
            return parameters | {"do_sample": False}
        sampling = {
            "do_sample": None if self.temperature is None else True,
            "temperature": self.temperature,
            "top_p": self.top_p if self.top_p and self.top_p < 1 else None,
            "top_k": self.top_k if self.top_k and self.top_k > 0 else None,
            "seed": None if request.seed is None else request.seed or 1,  # MindIE refuses 0
        }
        return parameters | without_none(sampling)

    def parse_response(self, body: Any, headers: Mapping[str, str]) -> Reply:
        body = body[0] if isinstance(body, list) else body
        if body["generated_text"] is None:
            raise ValueError("no generated_text")
        reply = self.parse_stream_response(body).as_reply()
        reply.input_tokens = reply.input_tokens or _number(headers.get("x-prompt-tokens"))
        reply.output_tokens = reply.output_tokens or _number(headers.get("x-generated-tokens"))
        return reply

    def parse_stream_response(self, event: Any) -> Delta:
        token = event.get("token") or {}
        delta = Delta(text="" if token.get("special") else token.get("text") or "")
        if (whole_text := event.get("generated_text")) is not None:
            details = event.get("details") or {}
            delta.whole_text = whole_text
            delta.finish_reason = self.finish_reason(details.get("finish_reason"))
            delta.output_tokens = details.get("generated_tokens")
            delta.input_tokens = details.get("input_length") or details.get("prompt_tokens")
        return delta

    def finish_reason(self, said: str | None) -> str:
        return "stop" if said in (None, "eos_token", "stop_sequence") else str(said)


class TGI(PromptLogprobs, TGIStyle):
    fingerprint_id = "TGI"
    carries_json_schema = True

    def describe(self) -> None:
        super().describe()
        self.name = self.name or "tgi"

    def request_path(self) -> str:
        return "/generate_stream" if self.stream else "/generate"

    def request_body(self, request: Request) -> dict[str, Any]:
        parameters = self.parameters(request) | {"return_full_text": False}
        if stops := self.wire_stops(request):
            parameters["stop"] = stops[:_MOST_STOPS]
        if request.json_schema is not None:
            parameters["grammar"] = {"type": "json", "value": request.json_schema}
        return {"inputs": self.as_text(request.prompt), "parameters": parameters}

    async def ask_logprobs(self, text: str) -> Reply:
        parameters = {"max_new_tokens": 1, "details": True, "decoder_input_details": True}
        return await self.call({"inputs": text, "parameters": parameters}, _prefill, "/generate")


def _prefill(body: Any) -> Reply:
    tokens = (body.get("details") or {}).get("prefill") or []
    return checked([PromptToken(token["text"], token["logprob"]) for token in tokens])


def _number(header: str | None) -> int | None:
    return int(header) if header and header.isdecimal() else None


class MindIE(TGIStyle):
    fingerprint_id = "MindIE"
    health_path = "/v1/models"

    def describe(self) -> None:
        # With a management port of its own, the inference port lists nothing.
        self._served = next(iter(listed_models(self.fetch("/v1/models"))), None)
        self.name = self.name or self._served or "mindie"

    def check_media(self, media: Media) -> None:
        if is_inline(media) or media.source.startswith("data:"):
            raise InputError(
                f"model=mindie_api cannot send {media.type} files inline. "
                "Set dataset.media=url if the server sees the same paths, or use model=vllm_api."
            )

    def request_path(self) -> str:
        return "/infer"

    def request_body(self, request: Request) -> dict[str, Any]:
        inputs: str | list[dict[str, str]]
        if media := media_of(request.prompt):
            words = [message.replace(media=()) for message in self.as_messages(request.prompt)]
            inputs = [*map(_part, media), {"type": "text", "text": self.as_text(words)}]
        else:
            inputs = self.as_text(request.prompt)
        return {"inputs": inputs, "stream": self.stream, "parameters": self.parameters(request)}

    def finish_reason(self, said: str | None) -> str:
        # This endpoint takes no stop strings. The name stands for an abort, a fault or illegal input.
        return "abort" if said == "stop_sequence" else super().finish_reason(said)


def _part(media: Media) -> dict[str, str]:
    on_server = media.source.startswith("file://")
    source = unquote(media.source.removeprefix("file://")) if on_server else media.source
    return {"type": f"{media.type}_url", f"{media.type}_url": source}
