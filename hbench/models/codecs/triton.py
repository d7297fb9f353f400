"""NVIDIA Triton's generate extension, whose field names are those of the model's back end."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal
from urllib.parse import quote

from hbench.errors import InputError
from hbench.models.api import ApiModel
from hbench.models.decoding import Delta, without_none
from hbench.records import Reply, Request

_FINISH_REASONS = {"eos_token": "stop", "stop_sequence": "abort"}  # MindIE's


@dataclass(kw_only=True)
class Triton(ApiModel):
    backend: Literal["vllm", "tensorrt_llm", "mindie"] = "vllm"
    version: str | None = None

    fingerprint_id = "Triton"
    marks_stream_end = False
    unsupported_settings = ("reasoning_effort", "top_logprobs")
    health_path = "/v2/health/live"

    def describe(self) -> None:
        super().describe()
        if self.name is None:
            index = self.fetch("/v2/repository/index", {"ready": True})
            rows = [row for row in index if isinstance(row, dict)] if isinstance(index, list) else []
            names = sorted({str(row.get("name")) for row in rows if row.get("state", "READY") == "READY"})
            if len(names) != 1:
                listed = f"has {', '.join(names)}" if names else "lists no model"
                raise InputError(f"{self.endpoint().url} {listed}. Set model.name.")
            self.name = names[0]

    def request_path(self) -> str:
        version = f"/versions/{quote(self.version, safe='')}" if self.version else ""
        action = "generate_stream" if self.stream else "generate"
        return f"/v2/models/{quote(self.name or '', safe='')}{version}/{action}"

    def request_body(self, request: Request) -> dict[str, Any]:
        fields = {"vllm": self._vllm, "tensorrt_llm": self._tensorrt_llm, "mindie": self._mindie}
        if request.ignore_eos and self.backend != "vllm":
            self._note("This back end has no ignore_eos, so replies may end before the length asked for.")
        return {"text_input": self.as_text(request.prompt)} | fields[self.backend](request)

    def parse_response(self, body: Any, headers: Mapping[str, str]) -> Reply:
        return self.parse_stream_response(body).as_reply()

    def parse_stream_response(self, event: Any) -> Delta:
        details = event.get("details") or {}
        said: Any = _first(event.get("finish_reason")) or details.get("finish_reason")
        # The vLLM back end writes Python's None as text, and counts each event's tokens alone.
        return Delta(
            text=_first(event["text_output"]) or "",
            finish_reason=None if said == "None" else _FINISH_REASONS.get(said, said),
            unfinished=said == "None",
            input_tokens=_first(event.get("num_input_tokens")),
            new_tokens=_first(event.get("num_output_tokens")),
            output_tokens=details.get("generated_tokens"),
        )

    def _vllm(self, request: Request) -> dict[str, Any]:
        parameters = self._sampling(request) | {
            "max_tokens": request.max_out_len,
            "temperature": self.temperature,
            "ignore_eos": request.ignore_eos or None,
            # A parameter cannot be a list. The other stop strings are applied to the reply.
            "stop": next(iter(self.wire_stops(request)), None),
        }
        return {
            "stream": self.stream,
            "exclude_input_in_output": True,
            "return_finish_reason": True,
            "return_num_input_tokens": True,
            "return_num_output_tokens": True,
            "parameters": without_none(parameters),
        }

    def _tensorrt_llm(self, request: Request) -> dict[str, Any]:
        sampling = self._sampling(request) if self.temperature != 0 else {"top_k": 1}
        return sampling | {
            "max_tokens": request.max_out_len,
            "stream": self.stream,
            "exclude_input_in_output": True,
        }

    def _mindie(self, request: Request) -> dict[str, Any]:
        parameters = {
            "max_new_tokens": request.max_out_len,
            "details": True,
            "do_sample": self.temperature != 0,
        }
        return {"parameters": parameters | self._sampling(request)}

    def _sampling(self, request: Request) -> dict[str, Any]:
        if self.temperature == 0:
            return {}
        seed = None if request.seed is None else request.seed or 1  # MindIE refuses 0
        return without_none(
            {"temperature": self.temperature, "top_p": self.top_p, "top_k": self.top_k, "seed": seed}
        )


def _first(tensor: Any) -> Any:
    """The value of a one-element tensor, which comes bare or as a list."""
    return next(iter(tensor), None) if isinstance(tensor, list) else tensor
