"""Models that reason, behind an OpenAI-style server."""

import asyncio
import json

import pytest
from aiohttp import web

from hbench.analysis.latency import perf_row
from hbench.http.exchange import Exchange
from hbench.models import TGI, OpenAIChat, OpenAICompletions, Replay
from hbench.models.reasoning import split_reasoning
from hbench.records import Entry, Prediction, Reply, Request
from tests.support.runs import number_asked, right_answer, write_sums
from tests.support.server import Server

PROMPT = "Question: A bus has 40 seats and 13 are taken. How many are free?\nAnswer:"
REQUEST = Request(id="0", prompt=PROMPT, max_out_len=999, stop=("\nQuestion:",))


@pytest.mark.parametrize(
    "text",
    [
        "<think>Maybe A.</think>\n\nB",
        "Maybe A.</think>B",
        "<|channel>thought\nMaybe A.<channel|>B",
        "◁think▷Maybe A.◁/think▷B",
        "<|START_THINKING|>Maybe A.<|END_THINKING|><|START_RESPONSE|>B<|END_RESPONSE|>",
        "<thought>Maybe A.</thought> B",
        "<|reasoning|>Maybe A.<|/reasoning|>B",
        "<acme:think>Maybe A.</acme:think>B",
        "<|think|>Maybe A.<|/think|>B",
        "<|think|>Maybe A.<|end|><|begin|>assistant<|content|>B",
        "<thought_process>Maybe A.</thought_process>B",
        "<|think_start|>Maybe A.<|think_end|>B",
        "[REASONING]Maybe A.[/REASONING]B",
        "<|begin_of_reasoning|>Maybe A.<|end_of_reasoning|>B",
        "Here is my thought process: Maybe A. Here is my response: B",
        "analysisMaybe A.assistantfinalB",
        "<|channel|>analysis<|message|>Maybe A.<|end|>"
        "<|start|>assistant<|channel|>final<|message|>B<|return|>",
    ],
)
def test_each_familys_reasoning_is_set_apart_and_known_when_cut_off(text):
    assert split_reasoning(text) == ("Maybe A.", "B", False)
    if not text.startswith("Maybe"):
        assert split_reasoning(text[: text.index("A.") + 2]) == ("Maybe A.", "", True)


@pytest.mark.parametrize(
    "text", ["analysis of variance", "Use a <thought> tag, and close it: </thought>", "<b>B</b>"]
)
def test_other_text_is_no_reasoning(text):
    assert split_reasoning(text) == ("", text, False)


@pytest.mark.parametrize(
    ("kept", "dropped"),
    [
        ("Again:\nQuestion: how many seats are free?\n40 - 13 = 27", ""),
        ("Yes, I will put it in \\boxed{}.\nQuestion: How many seats are free?\nThe answer is 27.", ""),
        (" ] >", "\nQuestion: A bus has 40 seats.\nAnswer: )"),
        ("Let me see.\nQuestion: what is left?\nSo \\boxed{27}.", ""),
        (
            "\nQuestion: A bus has 40 seats and 13 are taken.\nAnswer: 27",
            "\nQuestion: A van has 9.\nAnswer: 9",
        ),
        (
            "The answer is 27.",
            "\nQuestion: A bus has 40 seats and 13 are taken. How many are free?\nAnswer: 1",
        ),
        (" 27", "\nQuestion: A bus has 40 seats and 12 are taken. How many are free?\nAnswer: 28"),
        (
            "40 - 13 leaves 27 of them.",
            "\nQuestion: Tom picks 5 apples and eats 2.\nAnswer: The answer is 3.",
        ),
        ("", "\nQuestion: Tom picks 5 apples and eats 2.\nAnswer: \\boxed{3}"),
    ],
)
def test_a_stop_string_ends_an_invented_question_but_not_a_restated_one(kept, dropped):
    model = Replay()

    assert model.tidy(Reply(text=kept + dropped), REQUEST).text == kept
    # While it is written, a reply is never stopped sooner than that.
    stops = {model.stop_at((kept + dropped)[:end], REQUEST) for end in range(len(kept + dropped) + 1)}
    assert stops == ({None, len(kept)} if dropped else {None})


def test_the_users_own_stop_string_always_ends_the_answer():
    text = "Again:\nQuestion: how many seats are free?\n\\boxed{27}"

    assert Replay(stop=["\nQuestion:"]).tidy(Reply(text=text), REQUEST.replace(stop=())).text == "Again:"


def timed(*steps, usage):
    """The perf row of a stream whose clock is exact: a token every 10 ms, from 50 ms on."""
    events, at_ms = [], 40
    for count, tokens, delta in steps:
        for _ in range(count):
            at_ms += 10 * tokens
            events += [(at_ms, {"choices": [{"delta": delta}]})] if delta else []
    events.append((at_ms, {"choices": [{"delta": {}, "finish_reason": "stop"}], "usage": usage}))
    exchange = Exchange(
        sent_ns=0,
        status=200,
        arrivals_ns=[ms * 10**6 for ms, _ in events],
        pieces=[f"data: {json.dumps(event)}\n\n".encode() for _, event in events],
    )
    prediction = Prediction.of(REQUEST, OpenAIChat().decode(exchange, REQUEST))
    return perf_row(Entry(model="m", dataset="d", file="", fingerprint={}, load_run=True), [prediction])


def counts(completion, reasoning=None, total=None):
    details = {"completion_tokens_details": {"reasoning_tokens": reasoning}}
    return {"prompt_tokens": 7, "completion_tokens": completion, "total_tokens": total, **details}


ANSWER = (20, 1, {"content": " word"})
UNSEEN = (80, 1, None)
OPEN = (80, 1, {"reasoning_content": " hm"})
TYPED = (80, 1, {"content": [{"type": "thinking", "thinking": [{"type": "text", "text": " hm"}]}]})
SUMMARY = {"reasoning": "I weighed it all up. " * 9, "reasoning_details": [{"type": "reasoning.summary"}]}


@pytest.mark.parametrize(
    ("steps", "usage", "tokens", "ttft_ms", "tpot_ms"),
    [
        pytest.param([OPEN, ANSWER], counts(100), 100, 50, 10, id="streamed"),
        pytest.param([OPEN, ANSWER], counts(100, 80, 107), 100, 50, 10, id="streamed and counted"),
        pytest.param([OPEN, ANSWER], counts(20, 80, 107), 100, 50, 10, id="counted apart"),
        pytest.param([OPEN, ANSWER], counts(20, 80), 100, 50, 10, id="apart, with no total"),
        pytest.param([(15, 1, OPEN[2]), ANSWER], counts(20, 15), 35, 50, 10, id="apart and short"),
        pytest.param([OPEN, ANSWER], counts(20), None, 50, None, id="streamed but never counted"),
        pytest.param([TYPED, ANSWER], counts(100), 100, 50, 10, id="typed parts"),
        pytest.param(
            [
                (1, 1, {"content": "<think>"}),
                (78, 1, {"content": " hm"}),
                (1, 1, {"content": "</think>"}),
                ANSWER,
            ],
            *(counts(100, 80), 100, 50, 10),
            id="inline",
        ),
        pytest.param([UNSEEN, ANSWER], counts(100, 80), 100, 850, 10, id="hidden"),
        pytest.param([UNSEEN, ANSWER], counts(20, 80, 107), 100, 850, 10, id="hidden and apart"),
        pytest.param([UNSEEN, ANSWER], counts(20, None, 107), 100, 850, 10, id="only in the total"),
        pytest.param([UNSEEN, ANSWER], counts(100), 100, 850, None, id="hidden and not told"),
        pytest.param(
            [(2, 40, {"reasoning": "Adding up."}), ANSWER], counts(100, 80), 100, 440, 10, id="summary"
        ),
        pytest.param(
            [(1, 80, {"reasoning": "So. " * 60}), ANSWER], counts(100, 80), 100, 840, 10, id="long summary"
        ),
        pytest.param([(2, 40, SUMMARY), ANSWER], counts(100), 100, 440, None, id="summary with no count"),
        pytest.param(
            [UNSEEN, (4, 5, {"content": " word" * 5})], counts(100, 80), 100, 890, 10, id="in fives"
        ),
    ],
)
def test_each_way_of_reporting_reasoning_gives_true_timings_or_none(steps, usage, tokens, ttft_ms, tpot_ms):
    row = timed(*steps, usage=usage)

    assert (row["output_tokens"], row["ttft_ms"]["mean"]) == (tokens, ttft_ms)
    assert row["tpot_ms"]["mean"] == (tpot_ms and pytest.approx(tpot_ms, rel=0.02))
    assert any("TTFT includes thinking" in text for text in row["warnings"]) == (ttft_ms > 50)
    if tpot_ms is None:
        assert any("no TPOT" in text or "no token counts" in text for text in row["warnings"])


def test_tokens_with_no_text_after_the_start_are_still_timed():
    """As when ignore_eos has a model write end tokens."""
    assert timed(ANSWER, UNSEEN, usage=counts(100))["tpot_ms"]["mean"] == 10


class Thinker(Server):
    """Thinks for 600 tokens, and honours stop strings, its window and its largest limit as vLLM does."""

    window = most_tokens = None

    async def _list_models(self, request):
        return web.json_response({"data": [{"id": "served", "max_model_len": self.window}]})

    async def handle(self, request, body):
        limit = body["max_tokens"]
        if self.window and limit + 300 > self.window:
            said = f"maximum context length is {self.window} tokens and your request has 300 input tokens"
            return web.json_response({"error": {"message": said}}, status=400)
        if self.most_tokens and limit > self.most_tokens:
            return web.json_response({"error": {"message": "max_tokens is too large"}}, status=400)
        text = f"<think>{'Again.' * 2}\nQuestion: a sum." + " hm" * 600 + "</think>" + right_answer(body)
        if any(stop in text for stop in body.get("stop", ())):
            return await self.respond(request, body, text.partition("\nQuestion:")[0])
        cut_off = limit < 610
        text = " ".join(text.split(" ")[:limit])
        return await self.respond(request, body | {"stream": False}, text, "length" if cut_off else "stop")


@pytest.mark.parametrize("protocol", ["vllm_api", "vllm_completions"])
@pytest.mark.parametrize("limits", [{}, {"window": 1000}, {"most_tokens": 5000}], ids=str)
def test_a_model_that_reasons_gets_room_for_it(hbench, serve, protocol, limits):
    server = serve(kind=type("Limited", (Thinker,), limits))
    data = write_sums(6), "dataset.stop=['\\nQuestion:']", "model.batch_size=2"

    result = hbench(f"model={protocol}", f"model.url={server.url}", *data)

    assert result.headline["correct"] == 6
    assert "asked again with room for reasoning" in result.stdout
    assert len(server.bodies) <= 18


@pytest.mark.parametrize("setting", ["model.max_out_len=100", "model.max_reasoning_len=0", "mode=perf"])
def test_a_limit_of_the_users_or_of_a_load_is_kept(hbench, serve, setting):
    server = serve(kind=Thinker)

    result = hbench(*server.arguments, write_sums(3), setting)

    assert (result.headline["truncated"], len(server.bodies)) == (3, 3)


@pytest.mark.parametrize("mode", ["all", "perf"])
def test_a_limit_is_lowered_to_the_servers_stated_window(hbench, serve, mode):
    class Small(Thinker):
        window = 4096

        async def handle(self, request, body):
            if body["max_tokens"] + 10 > self.window:
                return web.json_response({"error": "longer than the model's context"}, status=400)
            return await self.respond(request, body, f"{2 * number_asked(body)}")

    result = hbench(*serve(kind=Small).arguments, write_sums(3), "dataset.max_out_len=4096", f"mode={mode}")

    assert result.headline["correct"] == 3
    assert "window of 4096 tokens" in result.stdout


def test_a_base_models_server_is_still_sent_the_datasets_stop_strings():
    assert OpenAICompletions().request_body(REQUEST)["stop"] == ["\nQuestion:"]
    assert TGI().request_body(REQUEST)["parameters"]["stop"] == ["\nQuestion:"]
    assert OpenAIChat().request_body(REQUEST)["stop"] is None


def test_reasoning_effort_is_sent_or_refused(hbench, serve):
    server = serve(lambda body: "<think>Hm.</think>0")
    words = f"model.url={server.url}", write_sums(1), "model.reasoning_effort=none"

    assert "The server ignores it" in hbench("model=vllm_api", *words).stdout
    assert server.bodies[0]["reasoning_effort"] == "none"
    assert (
        "no way to honour model.reasoning_effort" in hbench("model=vllm_completions", *words, status=2).stderr
    )


class Scripted(Server):
    """Ends `answer(body)` at a stop string or the output limit, as an engine does."""

    async def handle(self, request, body):
        if not isinstance(text := self.answer(body), str):
            return text
        for stop in body.get("stop", ()):
            text = text.partition(stop)[0]
        words = text.split(" ")
        ending = "length" if len(words) > body["max_tokens"] else "stop"
        return await self.respond(
            request, body | {"stream": False}, " ".join(words[: body["max_tokens"]]), ending
        )


def outcomes(hbench, server, *words, protocol="vllm_api", status=0):
    data = write_sums(6), "dataset.stop=['\\nQuestion:']", "model.batch_size=1"
    result = hbench(f"model={protocol}", f"model.url={server.url}", *data, *words, status=status)
    return [score["outcome"] for score in result.scores]


def opened_by_the_template(body):
    doubt = f"Maybe the answer is {2 * number_asked(body)}.\nQuestion: again?"
    return doubt + " hm" * (900 if number_asked(body) == 4 else 1) + "</think>" + right_answer(body)


def test_reasoning_that_a_template_opens_gets_room_or_is_truncated(hbench, serve):
    server = serve(opened_by_the_template, kind=Scripted)

    assert outcomes(hbench, server) == ["correct"] * 6
    assert outcomes(hbench, server, "model.max_out_len=99") == [*["correct"] * 4, "truncated", "correct"]


def test_a_plain_text_server_is_let_past_a_restated_question_but_not_a_base_model(hbench, serve):
    restating = serve(lambda body: f"Let us see.\n{body['prompt']} {right_answer(body)}", kind=Scripted)
    base = serve(
        lambda body: f"It makes {2 * number_asked(body)} in all.\nQuestion: Who won?\nAnswer: 1",
        kind=Scripted,
    )

    for server, requests in ((restating, 7), (base, 9)):
        assert outcomes(hbench, server, protocol="vllm_completions") == ["correct"] * 6
        assert len(server.bodies) == requests


@pytest.mark.parametrize(
    ("status", "said"),
    [
        (413, "Request too large on tokens per minute: Limit 8192."),
        (400, "The maximum context length is 8192 tokens. You requested more (40 of text input)."),
        (400, "The request exceeds the available context size."),
    ],
)
def test_a_refusal_of_the_raised_limit_lowers_it(hbench, serve, status, said):
    def answer(body):
        thought = "<think>" + "hm " * 900 + "</think>" + right_answer(body)
        return web.json_response({"error": said}, status=status) if body["max_tokens"] > 8192 else thought

    assert outcomes(hbench, serve(answer, kind=Scripted), "model.batch_size=6") == ["correct"] * 6


def test_an_estimate_of_the_prompt_takes_no_real_room_away(serve):
    server = serve(lambda body: "hm " * 400 + "done", kind=Scripted)
    model = OpenAIChat(url=server.url, name="served", max_seq_len=1000)

    reply = asyncio.run(model.ask(REQUEST.replace(prompt="antidisestablishmentarian " * 100)))

    assert (reply.finish_reason, [body["max_tokens"] for body in server.bodies]) == ("stop", [250, 899])


def test_a_judges_first_thought_is_no_verdict(hbench, serve):
    judge = serve(
        lambda body: "Verdict: correct.\nWait," + " hm" * 50 + "</think>Verdict: incorrect", kind=Scripted
    )
    words = "evaluator=judge", f"judge.url={judge.url}", "judge.max_out_len=20"

    assert outcomes(hbench, serve(right_answer), *words, status=1) == ["failed"] * 6
