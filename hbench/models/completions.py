"""Plain completions on an OpenAI-style server."""

from typing import Any

from hbench.models.openai import OpenAIStyle
from hbench.records import Request


class OpenAICompletions(OpenAIStyle):
    def request_path(self) -> str:
        return "/v1/completions"

    def request_body(self, request: Request) -> dict[str, Any]:
        return self.shared_fields(request) | {"prompt": self.as_text(request.prompt)}
