"""Plain completions on an OpenAI-style server."""

from functools import partial
from itertools import accumulate
from typing import Any

from hbench.models.codecs.openai import OpenAIStyle
from hbench.models.codecs.prompt_logprobs import NoLogprobs, PromptLogprobs, PromptToken, checked
from hbench.records import Reply, Request

# The standard way to ask for a prompt's log-probabilities, then vLLM's own. Each asks for the likeliest
# token too, which shows what greedy decoding would have written.
_ROUTES = ({"echo": True, "logprobs": 1}, {"prompt_logprobs": 1})


class OpenAICompletions(PromptLogprobs, OpenAIStyle):
    fingerprint_id = "OpenAICompletions"
    _route = _ROUTES[0]

    def request_path(self) -> str:
        return "/v1/completions"

    def request_body(self, request: Request) -> dict[str, Any]:
        return self.shared_fields(request) | {"prompt": self.as_text(request.prompt)}

    async def ask_logprobs(self, text: str) -> Reply:
        # One new token, because some servers read 0 as no limit.
        body = {"model": self.name, "prompt": text, "max_tokens": 1, "temperature": 0, "stream": False}
        parse = partial(_echoed, text) if "echo" in self._route else _listed
        return await self.call(body | self._route, parse)

    def try_logprobs(self) -> str | None:
        faults = []
        for self._route in _ROUTES:
            if (fault := super().try_logprobs()) is None:
                return None
            faults.append(fault)
        return faults[0]


def _echoed(prompt: str, body: Any) -> Reply:
    given = body["choices"][0].get("logprobs") or {}
    texts, logprobs = given.get("tokens") or [], given.get("token_logprobs") or []
    count = (body.get("usage") or {}).get("prompt_tokens")
    if not count:
        joined = list(accumulate(texts))
        count = joined.index(prompt) + 1 if prompt in joined else len(texts) - 1
    # Without the echo there is one entry, and it is the new token's.
    if len(logprobs) < max(count, 1) or (len(logprobs) == 1 and logprobs[0] is not None):
        raise NoLogprobs("the prompt was not echoed")
    tops = given.get("top_logprobs") or [None] * len(texts)
    rows = list(zip(texts, logprobs, tops, strict=True))[:count]
    return checked([PromptToken(text, own, max(top.values()) if top else None) for text, own, top in rows])


def _listed(body: Any) -> Reply:
    entries = body["choices"][0].get("prompt_logprobs")
    if not entries:
        raise NoLogprobs("there is no prompt_logprobs")
    tokens = [PromptToken("", None)]
    for entry in entries[1:]:
        # It holds the prompt's own token, and beside it the likeliest if that is another.
        own, *_ = ranked = sorted(entry.values(), key=lambda each: each["logprob"])
        best = ranked[-1]["logprob"] if len(ranked) > 1 or own.get("rank") == 1 else None
        tokens.append(PromptToken(own.get("decoded_token") or "", own["logprob"], best))
    return checked(tokens)
