"""The probes. Each judges the server by what a weak model cannot spoil, or says that it could not tell."""

import json
import re
from collections.abc import Callable, Iterator
from dataclasses import fields
from functools import cached_property
from typing import Any

from hbench.analysis.warnings import CALL_IN_TEXT
from hbench.errors import HbenchError
from hbench.models import ApiModel, OpenAIChat, OpenAICompletions
from hbench.models.codecs.prompt_logprobs import PromptLogprobs
from hbench.models.decoding import merged_body
from hbench.probes.prober import QUESTION, STORY, Finding, Prober, Status, Unanswered, cut_off, reasons
from hbench.probes.window import WindowSearch
from hbench.records import Reply

_STORY_TOKENS = 24
_AT_ONCE = 3
_WEATHER = "Call get_weather for Oslo."
_TOOL = {
    "name": "get_weather",
    "description": "Gives the current weather in a city.",
    "parameters": {
        "type": "object",
        "properties": {"city": {"type": "string", "enum": ["Oslo", "Lima"]}},
        "required": ["city"],
    },
}
# No prompt mentions these words, so only a server that enforces the schema can bring them about.
_ONLY_VALID = {"zq": "kx"}
_SCHEMA = {
    "type": "object",
    "properties": {"zq": {"type": "string", "enum": ["kx"]}},
    "required": ["zq"],
    "additionalProperties": False,
}
# Runs do not send this field, so the codecs do not know it. By a part of the request's path.
_FORCED_CALL_FIELDS: dict[str, dict[str, Any]] = {
    "/completions": {"tool_choice": "required"},
    "/responses": {"tool_choice": "required"},
    "/messages": {"tool_choice": {"type": "any"}},
    "generatecontent": {"toolConfig": {"functionCallingConfig": {"mode": "ANY"}}},
}


class Probes:
    def __init__(self, model: ApiModel, most_prompt_tokens: int) -> None:
        self._prober = Prober(model)
        self.window = WindowSearch(self._prober, most_prompt_tokens)

    def findings(self) -> Iterator[tuple[str, Finding]]:
        probes: dict[str, Callable[[], Finding]] = {
            "streaming": self._streaming,
            "token_counts": self._token_counts,
            "output_limit": self._output_limit,
            "stop": self._stop,
            "ignore_eos": self._ignore_eos,
            "logprobs": self._logprobs,
            "prompt_logprobs": self._prompt_logprobs,
            "tools": self._tools,
            "reasoning": self._reasoning,
            "json_schema": self._json_schema,
            "equal_replies": self._equal_replies,
            "window": lambda: self.window.finding(*self._calibration),
        }
        for name, probe in probes.items():
            try:
                yield name, probe()
            except Unanswered as failure:
                yield name, failure.finding
            except HbenchError as error:
                yield name, Finding("unknown", str(error))

    @cached_property
    def _story(self) -> Reply:
        return self._plain(STORY, _STORY_TOKENS)

    @cached_property
    def _calibration(self) -> list[Reply]:
        return [self._prober.ask(request) for request in WindowSearch.calibration()]

    def _plain(self, prompt: str, answer_tokens: int) -> Reply:
        """A reply to compare with. Its failure says nothing about the feature under test."""
        try:
            return self._prober.ask(self._prober.request(prompt, answer_tokens))
        except Unanswered as failure:
            raise Unanswered("unknown", f"A plain request failed: {failure.finding.detail}") from None

    def _with_fields(self, by_path: dict[str, dict[str, Any]]) -> ApiModel | None:
        model = self._prober.model
        extra = next((by_path[part] for part in by_path if part in model.request_path().lower()), None)
        return self._prober.variant(extra_body=merged_body(model.extra_body, extra)) if extra else None

    def _streaming(self) -> Finding:
        prober, off = self._prober, ("model.stream=false",)
        try:
            request = prober.request(STORY, _STORY_TOKENS)
            reply = self._story if prober.model.stream else prober.ask(request, prober.variant(stream=True))
        except Unanswered as failure:
            return Finding(failure.finding.status, failure.finding.detail, () if prober.model.stream else off)
        if not (timings := reply.timings) or (timings.ttft_ms is None and reply.text):
            return Finding("ignored", "The reply came whole, so there is no TTFT or TPOT.", off)
        if len(reply.text) + len(reply.reasoning) < 16 and not timings.gaps_ms:
            return Finding("unknown", "The reply was too short to show it.")
        if not timings.gaps_ms or (timings.e2e_ms > 50 and sum(timings.gaps_ms) < 1):
            return Finding("ignored", "The events came all at once. Turn off buffering in any proxy.", off)
        return Finding("works", f"The reply came in {len(timings.gaps_ms) + 1} events.")

    def _token_counts(self) -> Finding:
        short, longer = self._calibration
        remedy = "Set model.tokenizer to the model's, so that hbench can count."
        if not (self._story.input_tokens and self._story.output_tokens):
            missing = "prompt" if self._story.output_tokens else "output"
            return Finding("ignored", f"Replies do not count their {missing} tokens. {remedy}")
        if (longer.input_tokens or 0) <= (short.input_tokens or 0):
            return Finding("unreliable", "A longer prompt was not counted as longer.")
        cached = ", and cached ones" if longer.cached_tokens is not None else ""
        return Finding("works", f"Replies count prompt and output tokens{cached}.")

    def _output_limit(self) -> Finding:
        reply = self._prober.ask(self._prober.request(STORY, 0).replace(max_out_len=16))
        if (written := reply.output_tokens or len(reply.text.split())) > 17:
            return Finding("ignored", f"A reply limited to 16 tokens had {written}.")
        if not cut_off(reply):
            if written < 16:
                return Finding("unknown", "The reply ended before the limit.")
            return Finding("unreliable", "A reply that reached the limit was not marked as cut off.")
        return Finding("works", "A reply ended at its limit, and said so.")

    def _stop(self) -> Finding:
        # The stop string is taken from what the model writes anyway.
        text = self._story.text
        if not (words := [word for word in re.findall(r"\w{2,}", text)[:-1] if text.find(word) > 0]):
            return Finding("unknown", "The model wrote too little to stop.")
        stop = words[min(2, len(words) - 1)]
        request = self._prober.request(STORY, _STORY_TOKENS)
        reply = self._prober.ask_if_carried(request, self._prober.variant(stop=[stop]))
        if reply.text.partition(stop)[2].strip():
            return Finding(
                "ignored", "The reply ran past it. hbench cuts there itself, so only time is lost."
            )
        if reply.text.removesuffix(stop).strip() == text.partition(stop)[0].strip():
            return Finding("works", "The reply ended at the stop string.")
        if reasons(reply) and not (reply.text.strip() or cut_off(reply)):
            return Finding("works", "It also ends the model's reasoning, so leave model.stop empty.")
        return Finding("unknown", "The model wrote something else this time.")

    def _ignore_eos(self) -> Finding:
        first = self._prober.first
        written = first.output_tokens or len(first.reasoning + first.text)
        limit = 16 + written * (2 if reasons(first) else 1)  # thinking varies in length
        request = self._prober.request(QUESTION, 0, ignore_eos=True)
        reply = self._prober.ask_if_carried(request.replace(max_out_len=16 if cut_off(first) else limit))
        if not cut_off(reply) and (reply.output_tokens or 0) < (16 if cut_off(first) else limit):
            return Finding("ignored", "The reply ended early, so a load run's replies will vary in length.")
        if cut_off(first):
            return Finding("unknown", "The model does not end its replies by itself.")
        return Finding("works", f"A short reply was held to {limit} tokens.")

    def _logprobs(self) -> Finding:
        request = self._prober.request(QUESTION, 16)
        reply = self._prober.ask_if_carried(request, self._prober.variant(top_logprobs=2))
        if any(len(token.top) >= 2 for token in reply.top_logprobs):
            return Finding("works", "model.top_logprobs can be used.")
        if not reply.text:
            return Finding("unknown", "The model wrote no answer.")
        return Finding("ignored", "The likeliest tokens did not come, so model.top_logprobs is of no use.")

    def _prompt_logprobs(self) -> Finding:
        model, how = self._prober.model, ""
        if type(model) is OpenAIChat:
            model = OpenAICompletions(**{field.name: getattr(model, field.name) for field in fields(model)})
            how = " with model=vllm_completions"
        if not isinstance(model, PromptLogprobs):
            return Finding("refused", "The protocol has no field for it.")
        if (fault := model.try_logprobs()) is None:
            return Finding("works", f"inferencer=ppl can be used{how}.")
        statuses: dict[str, Status] = {"ignores": "ignored", "refuses": "refused"}
        status = statuses.get(fault.split()[0], "unreliable")
        return Finding(status, f"The server {fault[:300]}. Use inferencer=gen, not ppl.")

    def _tools(self) -> Finding:
        prober = self._prober
        if not prober.model.carries_tools:
            return Finding("refused", "The protocol has no field for it.")
        request = prober.request(_WEATHER, 48, tools=(_TOOL,))
        if (reply := prober.ask(request)).tool_calls:
            return Finding("works", "The model called a tool.")
        bare = prober.ask(request.replace(tools=(), max_out_len=16))
        # The tool's schema alone is some 50 tokens.
        if reply.input_tokens and bare.input_tokens and reply.input_tokens < bare.input_tokens + 10:
            remedy = "Give the server a chat template that has tools."
            return Finding("ignored", f"The prompt was no longer with a tool than without. {remedy}")
        if CALL_IN_TEXT.search(reply.text) and not cut_off(reply):
            return Finding("ignored", "The call came back as text. Give the server a tool-call parser.")
        try:
            forcing = self._with_fields(_FORCED_CALL_FIELDS)
            if forcing and prober.ask(request, forcing).tool_calls:
                return Finding("works", "The model called a tool, though only when that was required.")
        except Unanswered:
            pass  # it is the forcing that was refused
        return Finding("unknown", "The server took the tool, but the model did not call it.")

    def _reasoning(self) -> Finding:
        prober, reply = self._prober, self._prober.first
        # Some APIs take an effort only with room for a budget of 1,024 tokens.
        request = prober.request(QUESTION, 0).replace(max_out_len=64 if cut_off(reply) else 2048)
        if not reasons(reply):
            if reasons(prober.ask_if_carried(request, prober.variant(reasoning_effort="low"))):
                return Finding("works", "The model reasons only when model.reasoning_effort is set.")
            return Finding("unknown", "None came, even when asked for. The model may not reason.")
        hidden = not reply.reasoning or (reply.timings and reply.timings.reasoning_hidden)
        how = "is hidden" if hidden else "is shown"
        how += " and counted" if reply.reasoning_tokens else ", but not counted apart"
        try:
            without = prober.ask_if_carried(request, prober.variant(reasoning_effort="none"))
            switch = "is ignored" if reasons(without) else "turns it off"
        except Unanswered as failure:
            switch = "is refused" if failure.finding.status == "refused" else "could not be tried"
        return Finding("works", f"The model's reasoning {how}. model.reasoning_effort=none {switch}.")

    def _json_schema(self) -> Finding:
        if not self._prober.model.carries_json_schema:
            return Finding("unknown", "hbench knows no field for it in this protocol.")
        reply = self._prober.ask(self._prober.request(f"{QUESTION} Answer in JSON.", 32, json_schema=_SCHEMA))
        try:
            if json.loads(reply.text) == _ONLY_VALID:
                return Finding("works", "The reply followed a schema that the prompt did not mention.")
        except (ValueError, RecursionError):
            if json.dumps(_ONLY_VALID).replace(" ", "").startswith("".join(reply.text.split())):
                return Finding("unknown", "The reply ended before that could be seen.")
        return Finding("ignored", "The reply did not follow the schema.")

    def _equal_replies(self) -> Finding:
        prober, first = self._prober, self._story
        request = prober.request(STORY, _STORY_TOKENS)

        def said(reply: Reply) -> str:
            return reply.text or reply.reasoning

        if not said(first):
            return Finding("unknown", "The model wrote nothing to compare.")
        if said(prober.ask(request)) != said(first):
            cause = "The server samples, or its prompt cache changes the rounding."
            return Finding("unreliable", f"Two replies in a row differed, so reruns will too. {cause}")
        if any(said(reply) != said(first) for reply in prober.ask_at_once(_AT_ONCE, request)):
            detail = "Replies differed when sent together. For reruns that agree, set model.batch_size=1."
            return Finding("unreliable", detail)
        return Finding("works", f"{_AT_ONCE + 2} equal requests, {_AT_ONCE} of them at once, got one reply.")
