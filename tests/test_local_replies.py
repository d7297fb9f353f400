"""How a local model's reasoning and tool calls are read, whatever marks it writes them with."""

import json
from itertools import count

import pytest

from hbench.errors import InputError
from hbench.models import HuggingFace
from hbench.models.local.tool_text import split_tool_calls
from hbench.records import Request
from tests.support.tiny import CHAT_TEMPLATE, WINDOW, byte_tokenizer, save_tiny, scripted

SPECIAL = [
    *(
        "[THINK]",
        "[/THINK]",
        "[TOOL_CALLS]",
        "[ARGS]",
        "<|channel>",
        "<channel|>",
        "<|tool_call>",
        "<tool_call|>",
    ),
    *('<|"|>', "<|channel|>", "<|message|>", "<|start|>", "<|constrain|>", "<|tool_call_start|>"),
    *("<|tool_call_end|>", "<|muse|>", "<|say|>", "<|do|>"),
]
OWN_FORM = {
    "start_anchor": "<|assistant|>\n",
    "fields": {
        "reasoning_content": {"open": "<|muse|>", "close": "<|say|>"},
        "content": {},
        "tool_calls": {
            "open_pattern": r"<\|do\|>(?P<name>\S+)",
            "content": "kv-lines",
            "repeats": True,
            "transform": {"function": {"name": "{name}", "arguments": "{content}"}},
        },
    },
}
TYPES = {"city": {"type": "string"}, "days": {"type": "integer"}}
TOOLS = ({"name": "sky.get", "parameters": {"type": "object", "properties": TYPES}},)
ARGUMENTS = {"city": "42", "days": 2}
AS_JSON = json.dumps(ARGUMENTS)
ANALYSIS, NEXT = "<|channel|>analysis<|message|>", "<|end|><|start|>assistant"


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    root, numbers = tmp_path_factory.mktemp("models"), count()

    def save(template=CHAT_TEMPLATE, kind="llama", response_template=None):
        tokenizer = byte_tokenizer(chat_template=template)
        tokenizer.add_special_tokens({"additional_special_tokens": SPECIAL})
        tokenizer.response_template = response_template
        return save_tiny(root / str(next(numbers)), kind, tokenizer=tokenizer)

    return save


@pytest.fixture(scope="module")
def chat(save):
    return save()


def ask(limit=200, usual_limit=True, **fields):
    return Request(id="0", prompt="?", max_out_len=limit, usual_limit=usual_limit, **fields)


def reply_of(name, written, request=None, **settings):
    with scripted(HuggingFace(name=name, **settings), written) as model:
        return model.generate([request or ask()])[0]


def calls_of(calls):
    return [(call.name, json.loads(call.arguments)) for call in calls]


@pytest.mark.parametrize(
    ("opening", "closing"),
    [
        ("<think>", "</think>"),
        ("[THINK]", "[/THINK]"),
        ("<|channel>thought\n", "<channel|>"),
        (ANALYSIS, f"{NEXT}<|channel|>final<|message|>"),
        ("<|muse|>", "<|say|>"),
    ],
)
def test_reasoning_is_set_apart_counted_and_timed(save, opening, closing):
    template = CHAT_TEMPLATE + "{{ opened }}"
    name = save(template, response_template=OWN_FORM if "muse" in opening else None)
    for by_template, by_model in (("", opening), (opening, "")):
        settings, thought = {"chat_template_args": {"opened": by_template}}, f"{by_model}maybe A, or{closing}"
        reply = reply_of(name, f"{thought}B<pad>, C", ask(stop=(",",)), **settings)
        assert (reply.text, reply.reasoning, reply.finish_reason) == ("B", "maybe A, or", "stop")
        assert reply.reasoning_tokens == len(HuggingFace(name=name)._checkpoint.encode(thought))
        timings = reply.timings
        waited_ms = timings.ttft_ms + sum(timings.gaps_ms[: reply.reasoning_tokens])
        assert timings.ttfa_ms == pytest.approx(waited_ms, abs=0.05)

        cut = reply_of(name, by_model + "A, " * 20, ask(20, usual_limit=False), **settings)
        assert (cut.text, cut.finish_reason, cut.reasoning_tokens) == ("", "length", 20)
        assert cut.timings.ttfa_ms is None


def test_a_mark_that_marks_nothing_is_left_out_as_other_special_tokens_are(chat):
    reply = reply_of(chat, "One<|start|><|muse|> two")
    assert (reply.text, reply.reasoning_tokens, reply.timings.ttfa_ms) == (
        "One two",
        None,
        reply.timings.ttft_ms,
    )


@pytest.mark.parametrize("kind", ["llama", "mistral", "bloom", "t5"])
def test_only_a_reply_that_reasons_runs_past_the_usual_limit(save, kind):
    name, long = save(kind=kind), " cats" * 30
    reply = reply_of(name, f"[THINK]{long}[/THINK]B", ask(4))
    assert (reply.text, reply.finish_reason, reply.output_tokens) == ("B", "stop", 34)
    assert reply_of(name, long, ask(4)).output_tokens == 4
    assert reply_of(name, f"[THINK][/THINK]{long}", ask(4)).output_tokens == 4
    assert reply_of(name, f"[THINK]{long}", ask(4, ignore_eos=True)).output_tokens == 4
    assert reply_of(name, f"[THINK]{long}", ask(4), max_reasoning_len=9).output_tokens == 13


def test_reasoning_ends_with_the_window(chat):
    reply = reply_of(chat, "[THINK]" + " cats" * WINDOW, ask(4))
    assert (reply.input_tokens + reply.output_tokens, reply.finish_reason) == (WINDOW, "length")


def test_a_restated_question_does_not_end_the_reply_and_a_new_one_does(chat):
    answer = "Again:\nQuestion: how many?\nThe answer is 42."
    reply = reply_of(chat, answer + "\nQuestion:" + " cats" * 90, ask(stop=("\nQuestion:",)))
    assert (reply.text, reply.finish_reason) == (answer, "stop")
    assert reply.output_tokens < 60


QWEN = (
    "<tool_call>\n<function=sky.get>\n<parameter=city>\n42\n</parameter>\n"
    "<parameter=days>\n2\n</parameter>\n</function>\n</tool_call>"
)
GLM = (
    "<tool_call>sky.get<arg_key>city</arg_key><arg_value>42</arg_value>"
    "<arg_key>days</arg_key><arg_value>2</arg_value></tool_call>"
)
CALLS = [
    f'<tool_call>{{"name": "sky.get", "arguments": {AS_JSON}}}</tool_call>',
    QWEN,
    GLM,
    f"[TOOL_CALLS]sky.get[ARGS]{AS_JSON}",
    '<|tool_call>call:sky.get{city:<|"|>42<|"|>,days:2}<tool_call|>',
    "<|tool_call_start|>[sky.get(city='42', days=2)]<|tool_call_end|>",
]


@pytest.mark.parametrize(
    "written",
    [
        *(f"[THINK]Hm[/THINK]{call}" for call in CALLS),
        f'[THINK]Hm[/THINK][TOOL_CALLS][{{"name": "sky.get", "arguments": {AS_JSON}}}]',
        f"{ANALYSIS}Hm{NEXT}<|channel|>commentary to=functions.sky.get <|constrain|>json<|message|>{AS_JSON}",
        f"{ANALYSIS}Hm{NEXT} to=functions.sky.get<|channel|>commentary json<|message|>{AS_JSON}",
        f"{ANALYSIS}Hm{NEXT}<|channel|>analysis to=functions.sky.get<|message|>{AS_JSON}",
    ],
)
def test_a_call_is_read_after_reasoning(chat, written):
    reply = reply_of(chat, written, ask(tools=TOOLS), max_seq_len=1024)
    assert calls_of(reply.tool_calls) == [("sky.get", ARGUMENTS)]
    assert (reply.text, reply.reasoning, reply.finish_reason) == ("", "Hm", "stop")


@pytest.mark.parametrize("call", CALLS)
def test_several_calls_are_read_and_half_of_one_is_not(call):
    text, calls = split_tool_calls(f"Twice.\n{call}\n{call}", TOOLS)
    assert (text, calls_of(calls)) == ("Twice.", [("sky.get", ARGUMENTS)] * 2)
    half = call[: call.index("days")]
    assert split_tool_calls(half, TOOLS) == (half, [])


def test_a_wrong_type_is_not_put_right_and_a_call_in_reasoning_is_none(chat):
    [call] = split_tool_calls('[TOOL_CALLS]sky.get[ARGS]{"days": "2"}', TOOLS)[1]
    assert call.arguments == '{"days": "2"}'
    reply = reply_of(chat, f"[THINK]{CALLS[3]}[/THINK]No", ask(tools=TOOLS), max_seq_len=1024)
    assert (reply.text, reply.tool_calls) == ("No", [])


def writing_calls(form):
    calls = "{% for call in message.tool_calls or [] %}{% set f = call.function %}" + form + "{% endfor %}"
    return CHAT_TEMPLATE.replace("{{ message.content }}", "{{ message.content }}" + calls)


def test_a_form_that_cannot_be_read_is_refused_unless_the_model_brings_its_parser(save):
    from hbench.datasets import Dataset

    def plan(name):
        return HuggingFace(name=name).plan([ask(tools=TOOLS)], Dataset)

    assert plan(save(writing_calls("[TOOL_CALLS]{{ f.name }}[ARGS]{{ f.arguments | tojson }}")))
    odd = writing_calls(
        "<|do|>{{ f.name }}{% for k, v in f.arguments.items() %}{{ '\\n' }}{{ k }}: {{ v }}{% endfor %}"
    )
    with pytest.raises(InputError, match=r"cannot read: '<\|do\|>get_weather.*vllm_api"):
        plan(save(odd))
    name = save(odd, response_template=OWN_FORM)
    assert plan(name)
    written = "<|muse|>Hm<|say|>Wait.<|do|>sky.get\ncity: 42\ndays: 2"
    reply = reply_of(name, written, ask(tools=TOOLS), max_seq_len=1024)
    assert (reply.text, reply.reasoning, calls_of(reply.tool_calls)) == (
        "Wait.",
        "Hm",
        [("sky.get", ARGUMENTS)],
    )


SWITCH = "{{ 'on' if enable_thinking else 'off' }}"
ECHO = "{{ reasoning_effort | default('medium') }}"
TWO_LEVELS = "{{ 'high' if reasoning_effort == 'high' else 'max' }}"


@pytest.mark.parametrize(
    ("template", "shown", "refused"),
    [
        (SWITCH, {"none": "off", "low": "on"}, {}),
        (SWITCH.replace("enable_", ""), {"none": "off", "max": "on"}, {}),
        (ECHO, {"low": "low"}, {"none": "one of low, medium, high"}),
        (SWITCH + TWO_LEVELS, {"high": "onhigh", "none": "offmax"}, {"low": "one of none, high, max"}),
        ("Hello", {}, {"none": "no switch", "high": "no switch"}),
        (None, {}, {"high": "needs a chat template"}),
    ],
)
def test_reasoning_effort_reaches_the_template_or_is_refused(save, template, shown, refused):
    name = save(template)
    assert {
        effort: HuggingFace(name=name, reasoning_effort=effort).preview(ask()) for effort in shown
    } == shown
    for effort, message in refused.items():
        with pytest.raises(InputError, match=message):
            HuggingFace(name=name, reasoning_effort=effort).check()


def test_an_effort_that_the_templates_arguments_contradict(save):
    model = HuggingFace(
        name=save(SWITCH), reasoning_effort="high", chat_template_args={"enable_thinking": False}
    )
    with pytest.raises(InputError, match="enable_thinking contradicts"):
        model.check()
