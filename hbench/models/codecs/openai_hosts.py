"""Servers that speak OpenAI's chat completions, with an address or a key variable of their own."""

import os
import re
from dataclasses import dataclass, replace
from typing import Literal
from urllib.parse import quote, urlencode

from hbench.errors import InputError, RunError
from hbench.http.endpoint import Endpoint
from hbench.models.codecs.openai import OpenAIChat
from hbench.models.codecs.vendor import UsualKey
from hbench.records import Reply


@dataclass(kw_only=True)
class AzureOpenAI(UsualKey, OpenAIChat):
    """`name` is the deployment's. An `api_version`, here or in the URL, selects the dated addressing."""

    url: str = ""
    api_key_env: str | None = "AZURE_OPENAI_API_KEY"
    api_version: str | None = None
    limit_field: Literal["max_tokens", "max_completion_tokens"] = "max_completion_tokens"

    fingerprint_id = "AzureOpenAI"
    key_variables = ("AZURE_OPENAI_API_KEY",)
    hosts = ("azure.com", "azure.us", "azure.cn", "microsoft.com")
    _OPERATIONAL = OpenAIChat._OPERATIONAL | {"api_version"}

    def __post_init__(self) -> None:
        self.url = self.url or os.environ.get("AZURE_OPENAI_ENDPOINT", "")
        super().__post_init__()

    def auth_headers(self, key: str) -> dict[str, str]:
        return {"api-key": key}

    def endpoint(self) -> Endpoint:
        if not self.url:
            raise InputError("Set model.url, or AZURE_OPENAI_ENDPOINT, to https://RESOURCE.openai.azure.com.")
        given = super().endpoint()
        query, url = given.query, given.url
        if self.api_version and "api-version=" not in query:
            query = "&".join(filter(None, [query, urlencode({"api-version": self.api_version})]))
        if given.deployment:
            return replace(given, query=query)
        url = f"{url.removesuffix('/openai')}/openai"
        # The v1 routes take no date, only "preview" or "v1".
        if not re.search(r"api-version=\d", query):
            return replace(given, url=url, query=query, versioned=False)
        deployment = f"/deployments/{quote(self.name, safe='')}" if self.name else ""
        return replace(given, url=url + deployment, query=query, versioned=True)

    def check(self) -> None:
        deployment = self.endpoint().deployment
        self.name = self.name or deployment
        if self.name is None and self._hosted:
            raise InputError("Azure does not list deployments. Set model.name to the name of yours.")
        super().check()

    def adapt_to(self, reply: Reply) -> bool:
        if not self._has_answered and (reply.error or "").startswith("HTTP 404"):
            raise RunError(
                f"Azure has no deployment {self.name} at this address ({reply.error}) "
                "model.name must be the deployment's name, and model.api_version one that Azure has."
            )
        return super().adapt_to(reply)


@dataclass(kw_only=True)
class LlamaCpp(UsualKey, OpenAIChat):
    url: str = "http://localhost:8080"
    api_key_env: str | None = "LLAMA_API_KEY"

    fingerprint_id = "LlamaCpp"
    key_variables = ("LLAMA_API_KEY",)


@dataclass(kw_only=True)
class SGLang(UsualKey, OpenAIChat):
    url: str = "http://localhost:30000"
    api_key_env: str | None = "SGLANG_API_KEY"

    fingerprint_id = "SGLang"
    key_variables = ("SGLANG_API_KEY",)
