"""Ascend MindIE, in its own protocol."""

from typing import Any
from urllib.parse import unquote

from hbench.errors import InputError
from hbench.models.codecs.media import is_inline
from hbench.models.codecs.openai import listed_models
from hbench.models.codecs.tgi import TGIStyle
from hbench.records import Media, Request, media_of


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
