"""Suspect results are named, and sound ones are not."""

import json
import random

import pytest
from aiohttp import web

from hbench.analysis.warnings import Suspicions, least_tokens
from hbench.files.tokenizer import count_tokens
from hbench.records import Entry, Prediction, Reply, Score, ToolCall
from tests.support import write_jsonl
from tests.support.runs import right_answer, write_sums
from tests.support.server import prompt_of

SENTENCES = {
    "english": "The harbour was quiet that morning, and the boats lay still on the water. ",
    "chinese": "那天早上港口很安静，船只静静地停在水面上。",
    "japanese": "その朝、港は静かで、船は水の上にじっと浮かんでいた。",
    "russian": "В то утро в гавани было тихо, и лодки неподвижно стояли на воде. ",
    "thai": "เช้าวันนั้นท่าเรือเงียบสงบและเรือจอดนิ่งอยู่บนผิวน้ำ ",
    "hindi": "उस सुबह बंदरगाह शांत था और नावें पानी पर स्थिर खड़ी थीं। ",
    "code": 'total[key] = sum(row["count"] for row in rows if row.id > 1024)\n',
}


def prediction(place=0, text="A", prompt="Which?", **fields):
    return Prediction(id=str(place), prompt=prompt, prediction=text, error=None, timings=None, **fields)


def counted(place, prompt, tokens, **fields):
    return prediction(place, prompt=prompt, input_tokens=tokens, token_source="server", **fields)


def score(place, outcome, answer=None, gold="A"):
    return Score(id=str(place), outcome=outcome, score=float(outcome == "correct"), answer=answer, gold=gold)


def warnings(predictions, scores=(), **entry):
    entry = {"fingerprint": {}, "endpoint": "http://127.0.0.1"} | entry
    suspicions = Suspicions(Entry(model="m", dataset="d", file="", **entry), scores)
    for each in predictions:
        suspicions.add(each)
    return {row["kind"]: row["text"] for row in suspicions.rows()}


def choices(answers, golds):
    pairs = list(enumerate(zip(answers, golds, strict=True)))
    scores = [score(n, "correct" if a == g else "wrong", a, g) for n, (a, g) in pairs]
    return [prediction(n, a) for n, (a, _) in pairs], scores


@pytest.mark.slow
@pytest.mark.parametrize("script", SENTENCES)
@pytest.mark.parametrize("tokenizer", ["openai-community/gpt2", "FacebookAI/xlm-roberta-base"])
def test_a_cut_prompt_is_told_from_a_whole_one_in_any_script(script, tokenizer):
    """One tokenizer is wasteful beyond English, and the other thrifty."""
    each = count_tokens(tokenizer, SENTENCES[script] * 10) / 10
    prompts = [SENTENCES[script] * round(tokens / each) for tokens in (150, 400, 3029, 3500, 5000)]
    true = [count_tokens(tokenizer, prompt) for prompt in prompts]

    def run(window):
        return warnings(counted(n, p, min(true[n], window)) for n, p in enumerate(prompts))

    assert run(10_000) == {}
    assert least_tokens(prompts[2]) < 1.1 * true[2]
    assert "cut 3 of 5 prompts: it counted 1,024 tokens" in run(1024)["prompt_cut"]
    assert "prompt_cut" in run(1027), "a window need not be round"


@pytest.mark.parametrize(("script", "times"), [("english", 190), ("chinese", 70), ("russian", 90)])
def test_one_cut_prompt_is_enough(script, times):
    assert "cut 1 of 1" in warnings([counted(0, SENTENCES[script] * times, 1024)])["prompt_cut"]


def test_prompts_that_lose_only_a_little_pile_up_at_the_window():
    prompts = [counted(n, SENTENCES["english"] * (60 + n), min(16 * (60 + n), 1024)) for n in range(10)]

    assert "cut 6 of 10" in warnings(prompts)["prompt_cut"]


def test_a_later_turn_that_lost_its_history_is_a_cut_prompt():
    long = SENTENCES["english"] * 40
    turns = [
        Reply(text=long, input_tokens=650, token_source="server"),
        Reply(input_tokens=300, token_source="server", details={"question": "And then?"}),
    ]
    entry = {"fingerprint": {"inferencer.infer_mode": "every"}}

    assert "cut 1 of 2" in warnings([prediction(prompt=long, turns=turns)], **entry)["prompt_cut"]


def test_prompts_made_to_measure_are_not_cut():
    texts = [SENTENCES["english"] * 60 + "x" * n for n in range(20)]
    synthetic = [counted(n, text, 1024, asked_input_len=1024) for n, text in enumerate(texts)]

    assert warnings(synthetic, load_run=True) == {}
    assert warnings([each.replace(asked_input_len=None) for each in synthetic], load_run=True) == {}
    assert "prompt_cut" in warnings([each.replace(asked_input_len=1200) for each in synthetic], load_run=True)


def test_a_cut_that_hbench_made_is_no_surprise():
    assert warnings([counted(0, SENTENCES["english"] * 200, 1024, context_cut=True)]) == {}


def test_chance_does_not_make_a_sound_run_suspect():
    draw = random.Random(0)
    raised = 0
    for _ in range(400):
        golds = draw.choices("ABCD", k=draw.choice([1, 2, 3, 5, 8, 12, 24]))
        answers = [gold if draw.random() < 0.3 else draw.choice("ABBCD") for gold in golds]
        predictions, scores = choices(answers, golds)
        sizes = [draw.randint(30, 36) for _ in golds]
        for each, size in zip(predictions, sizes, strict=True):
            each.prompt, each.token_source = SENTENCES["english"] * size, "server"
            each.input_tokens = 16 * size + draw.randint(0, 30)
        raised += bool(warnings(predictions, scores))

    assert raised == 0


@pytest.mark.parametrize(
    ("answers", "golds", "suspect"),
    [
        ("B" * 24, "ABCD" * 6, True),
        ("B" * 23 + "A", "ABCD" * 6, True),
        ("B" * 14, "AB" * 7, True),
        ("B" * 4, "ABCD", False),
        ("B" * 24, "B" * 23 + "A", False),
        ("B" * 24, "A" * 24, False),
        ("BBBA" * 6, "ABCD" * 6, False),
    ],
)
def test_one_answer(answers, golds, suspect):
    assert list(warnings(*choices(answers, golds))) == ["one_answer"] * suspect


@pytest.mark.parametrize(
    ("kind", "fields", "outcome", "quiet_at", "raised_at"),
    [
        ("truncated", {"text": "", "reasoning": "So", "finish_reason": "length"}, "truncated", 30, 40),
        ("truncated", {"text": "Half a sum", "finish_reason": "length"}, "scored", 55, 65),
        ("reasoning_only", {"text": "", "reasoning": "So", "finish_reason": "stop"}, "unparsed", 8, 12),
        ("reasoning_only", {"text": "", "reasoning_tokens": 9, "finish_reason": "stop"}, "unparsed", 8, 100),
        ("empty", {"text": " \n"}, "unparsed", 14, 100),
        ("unparsed", {"text": "Who knows?"}, "unparsed", 55, 65),
    ],
)
def test_a_share_of_faulty_replies(kind, fields, outcome, quiet_at, raised_at):
    def run(faulty, total=100):
        predictions = [prediction(n, **(fields if n < faulty else {})) for n in range(total)]
        return warnings(predictions, [score(n, outcome if n < faulty else "correct") for n in range(total)])

    assert run(quiet_at) == run(2, 2) == {}
    assert list(run(raised_at)) == list(run(4, 4)) == [kind]
    assert f"{raised_at} of 100 replies" in run(raised_at)[kind]


def test_replies_that_are_meant_to_end_at_the_limit_are_sound():
    cut = [prediction(n, "B. Since", finish_reason="length") for n in range(24)]

    assert warnings(cut, choices("ABDC" * 6, "ABCD" * 6)[1]) == {}
    assert warnings(cut, load_run=True) == {}
    assert warnings([each.replace(asked_output_len=8) for each in cut]) == {}
    assert "model.max_out_len, or model.max_reasoning_len" in warnings(cut)["truncated"]


def test_a_likelihood_run_has_no_reply_to_be_empty():
    predictions = [prediction(n, "", logprobs=[-3.0]) for n in range(24)]

    assert warnings(predictions, [score(n, "wrong", "not greedy", str(n)) for n in range(24)]) == {}


def test_tools():
    def run(tokens, text="It is mild.", **fields):
        predictions = [counted(n, "Weather in Oslo?", tokens, tools_offered=500, **fields) for n in range(6)]
        outcome = "correct" if fields else "unparsed"
        return warnings(
            [each.replace(prediction=text) for each in predictions], [score(n, outcome) for n in range(6)]
        )

    assert list(run(35)) == ["tools_dropped"]
    assert "may not call tools" in run(220)["unparsed"]
    assert run(35, "", tool_calls=[ToolCall("weather", "{}")]) == {}
    for text in ('<tool_call>{"na', '{"name": "weather", "parameters": {}}', "[TOOL_CALLS]weather"):
        assert list(run(220, text)) == ["tool_calls_as_text"]


def test_a_gateway_that_routes_among_models(hbench, serve):
    def answer(body):
        choice = {"message": {"content": right_answer(body)}, "finish_reason": "stop"}
        return web.json_response({"model": "small" if "3" in prompt_of(body) else "big", "choices": [choice]})

    result = hbench(*serve(answer).arguments, write_sums(6), "model.allow_other_models=true")

    [row] = result.summary["warnings"]
    assert row["kind"] == "several_models" and "big (5), small (1)" in row["text"]


def test_another_model_is_not_mixed_in_on_a_resume(hbench, serve):
    named = ["big"]

    def answer(body):
        if named == ["big"] and "3" in prompt_of(body):
            return web.Response(status=400)
        choice = {"message": {"content": right_answer(body)}, "finish_reason": "stop"}
        return web.json_response({"model": named[0], "choices": [choice]})

    command = [*serve(answer).arguments, write_sums(6), "run_dir=run"]
    hbench(*command, status=1)
    named[0] = "small"

    result = hbench(*command, status=1)

    assert "named the model big, and now name small" in result.stderr
    assert {line.get("served_model") for line in result.predictions} <= {"big", None}


def write_questions():
    options = {letter: f"option {letter.lower()}" for letter in "ABCD"}
    rows = [{"question": f"Question {n}?", **options, "answer": "ABCD"[n % 4]} for n in range(24)]
    return f"dataset.path={write_jsonl('quiz.jsonl', rows)}"


def test_a_warning_comes_first_everywhere_and_again_from_the_folder(hbench, serve):
    result = hbench(*serve(lambda body: "B").arguments, write_questions())

    [row] = result.summary["warnings"]
    assert row.items() >= {"model": "served", "dataset": "quiz", "kind": "one_answer"}.items()
    opening = 'Suspect result: The answer was "B" for 24 of 24 questions'
    page = (result.run_dir / "report.html").read_text()
    assert result.stdout.startswith(opening)
    assert (result.run_dir / "summary.md").read_text().startswith(opening)
    assert '<section id="verdict">\n<p class="bad">Suspect result' in page and "Nothing failed" not in page

    (result.run_dir / "summary.json").unlink()
    assert hbench("mode=viz", f"run_dir={result.run_dir}").summary["warnings"] == [row]


def test_a_sound_run_has_none(hbench, serve):
    result = hbench(*serve(right_answer).arguments, write_sums(24))

    assert result.summary["warnings"] == [] and "Suspect" not in result.stdout


def test_a_multirun_names_the_suspect_job(hbench):
    write_jsonl("same.jsonl", [{"prediction": "B"}] * 24)
    write_jsonl("right.jsonl", [{"prediction": letter} for letter in "ABCD" * 6])

    result = hbench("-m", "model=replay", "model.path=right.jsonl,same.jsonl", write_questions())

    [row] = json.loads((result.run_dir / "summary.json").read_text())["warnings"]
    assert "same.jsonl" in row["job"]
    assert (result.run_dir / "summary.md").read_text().startswith(f"Suspect result ({row['job']}")
    assert result.stdout.count("Suspect result") == 2, "with the job's figures, and with the sweep's"


def test_a_conversations_earlier_turn_that_was_all_reasoning_is_seen(hbench, serve):
    talk = [{"role": "user", "content": "First?"}, {"role": "assistant", "content": "Yes."}]
    rows = [
        {"messages": [*talk, {"role": "user", "content": f"What is {n}?"}], "answer": n} for n in range(8)
    ]
    write_jsonl("talks.jsonl", rows)
    server = serve(lambda body: "<think>Hm" if len(body["messages"]) == 1 else "It is 1")

    result = hbench(*server.arguments, "dataset=sharegpt", "dataset.path=talks.jsonl", "model.max_out_len=9")

    assert "truncated" in [row["kind"] for row in result.summary["warnings"]]
