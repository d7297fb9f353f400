import asyncio
import json
from dataclasses import dataclass
from pathlib import Path
from statistics import mean, stdev

import pytest
from aiohttp import web

from hbench.datasets import Dataset, ShareGPT
from hbench.errors import InputError
from hbench.experiment import Job
from hbench.files.tokenizer import load_tokenizer
from hbench.inferencers import MultiTurnGenInferencer
from hbench.models import LocalModel, Model, OpenAIChat
from hbench.records import Reply, Request, Sample, Turn, as_messages
from tests.support import shared, write_jsonl
from tests.support.server import prompt_of

GPT2 = "openai-community/gpt2"
TALKS = ["dataset=sharegpt", "dataset.path=talks.jsonl"]
SENT = {
    "every": [["q1"], ["q1", "on q1", "q2"], ["q1", "on q1", "q2", "on q2", "q3"]],
    "every_with_gt": [["q1"], ["q1", "r1", "q2"], ["q1", "r1", "q2", "r2", "q3"]],
    "last": [["q1", "r1", "q2", "r2", "q3"]],
}


def talk(*texts, **more):
    roles = ["human", "gpt"] * len(texts)
    return {"conversations": [{"from": r, "value": t} for r, t in zip(roles, texts, strict=False)], **more}


def contents(body):
    return [message["content"] for message in body["messages"]]


@pytest.mark.parametrize("mode", SENT)
def test_each_mode_sends_its_history_and_times_each_turn(hbench, serve, mode):
    server = serve(lambda body: f"<think>hm</think>on {prompt_of(body)}")
    write_jsonl("talks.jsonl", [talk("q1", "r1", "q2", "r2", "q3", "r3", answer="on q3")])

    result = hbench(*server.arguments, *TALKS, f"inferencer.infer_mode={mode}")

    assert list(map(contents, server.bodies)) == SENT[mode]
    assert [m["role"] for m in server.bodies[-1]["messages"]] == ["user", "assistant"] * 2 + ["user"]
    turns = result.predictions[0]["turns"]
    assert [turn["details"]["turn"] for turn in turns] == [0, 1, 2][-len(SENT[mode]) :]
    assert all(0 < turn["timings"]["ttft_ms"] <= turn["timings"]["e2e_ms"] for turn in turns)
    assert (result.headline["value"], result.summary["perf"][0]["requests"]) == (100, len(turns))


@dataclass(kw_only=True)
class Recorder(LocalModel):
    def generate(self, requests):
        prompts = [[message.content for message in as_messages(request.prompt)] for request in requests]
        return [Reply(text=f"on {prompt[-1]}", details={"sent": prompt}) for prompt in prompts]


@pytest.mark.parametrize("mode", SENT)
def test_a_local_model_is_asked_the_same(tmp_path, mode):
    path = write_jsonl(tmp_path / "a.jsonl", [talk("alone"), talk("q1", "r1", "q2", "r2", "q3")])
    job = Job(
        model=Recorder(), dataset=ShareGPT(path=str(path)), inferencer=MultiTurnGenInferencer(infer_mode=mode)
    )

    short, long = job.inferencer.batch_inference(job.requests, job.model)

    assert [turn.details["sent"] for turn in long.turns] == SENT[mode]
    assert (short.text, long.text) == ("on alone", "on q3")


def test_a_real_local_model_answers_and_times_every_turn(hbench):
    write_jsonl("talks.jsonl", [talk("Name a colour.", "Red.", "And a fruit?"), talk("Hello.")])

    result = hbench(*TALKS, "model.name=distilbert/distilgpt2", "model.max_out_len=3")

    (first, second), (only,) = (line["turns"] for line in result.predictions)
    assert second["input_tokens"] > first["input_tokens"]
    assert all(turn["timings"]["e2e_ms"] > 0 for turn in (first, second, only))


def test_a_conversation_stops_at_its_first_failure_and_resumes_whole(hbench, serve):
    server = serve(lambda body: web.Response(status=400) if prompt_of(body) == "q2" else "fine")
    write_jsonl(
        "talks.jsonl", [talk("q1", "r1", "q2", "r2", "q3", answer="fine"), talk("other", answer="fine")]
    )
    command = [*server.arguments, *TALKS, "run_dir=run"]

    failed = hbench(*command, status=1)
    assert [score["outcome"] for score in failed.scores] == ["failed", "correct"]
    assert sorted(map(prompt_of, server.bodies)) == ["other", "q1", "q2"]

    server.answer, server.bodies = lambda body: "fine", []
    assert hbench(*command).headline["value"] == 100
    assert list(map(prompt_of, server.bodies)) == ["q1", "q2", "q3"]


def test_the_template_shapes_only_the_first_question_and_the_system_message_stays(hbench, serve):
    server = serve(lambda body: "ok")
    said = [("system", "Be brief."), ("user", "q1"), ("assistant", "r1"), ("user", "{question}")]
    write_jsonl("talks.jsonl", [{"messages": [{"role": role, "content": text} for role, text in said]}])

    hbench(*server.arguments, *TALKS, "dataset.prompt='Q: {question}'")

    assert contents(server.bodies[1]) == ["Be brief.", "Q: q1", "ok", "{question}"]
    assert server.bodies[1]["messages"][0]["role"] == "system"


def test_a_last_turns_answer_is_never_held_against_the_first_reply(hbench, serve):
    write_jsonl("talks.jsonl", [talk("q1", "r1", "q2", answer="r2")])

    assert "multi_turn" in hbench(*serve().arguments, *TALKS, "inferencer=gen", status=2).stderr


def test_reference_modes_need_references():
    class Bare(Dataset):
        def load(self):
            return [Sample(id="a", fields={}, turns=(Turn(question="q1"), Turn(question="q2")))]

    job = Job(model=Recorder(), dataset=Bare(), inferencer=MultiTurnGenInferencer(infer_mode="last"))

    with pytest.raises(InputError, match="Sample a has no reference answer for turn 1"):
        _ = job.requests


def test_a_load_run_holds_each_reply_at_its_own_recorded_length(hbench, serve):
    server, path = serve(), shared("data/sharegpt_format/dummy_conversation.json")

    result = hbench(
        *server.arguments,
        f"model.tokenizer={GPT2}",
        "dataset=sharegpt",
        f"dataset.path={path}",
        "mode=perf",
        "load.requests=5",
        "load.concurrency=1",
    )

    replies = [m["value"] for row in json.loads(path.read_text())[:5] for m in row["conversations"][1::2]]
    assert [body["max_tokens"] for body in server.bodies] == [
        len(load_tokenizer(GPT2).encode(r)) for r in replies
    ]
    assert all(body["ignore_eos"] for body in server.bodies)
    assert result.summary["perf"][0]["requests"] == len(replies)


def test_reply_lengths_can_be_estimated_fixed_or_left_alone(tmp_path):
    path = str(write_jsonl(tmp_path / "a.jsonl", [talk("q1", "x" * 40, "q2", "x" * 80, "q3")]))

    def lengths(**settings):
        sample = next(ShareGPT(path=path, **settings).workload("", None))
        return [turn.max_out_len for turn in sample.turns], sample.ignore_eos

    assert lengths() == ([10, 20, 15], True)
    assert "estimated" in ShareGPT(path=path).notes(load_run=True)[0]
    assert lengths(output_len=7, ignore_eos=False) == ([7, 7, 7], False)
    assert lengths(output_len=None) == ([None] * 3, False)
    output = {"method": "uniform", "params": {"min_value": 3, "max_value": 3}}
    Path(f"{path}.meta.json").write_text(json.dumps({"output_config": output}))
    assert lengths() == ([3, 3, 3], True)


def test_conversations_that_do_not_alternate_are_counted_and_malformed_ones_refused(tmp_path):
    backwards = {"conversations": talk("q", "r")["conversations"][::-1]}
    dataset = ShareGPT(path=str(write_jsonl(tmp_path / "a.jsonl", [backwards, talk("q", "r"), talk()])))

    assert [sample.id for sample in dataset.samples] == ["1"]
    assert "2 rows left out" in dataset.notes(load_run=False)[0]
    with pytest.raises(InputError, match="line 2, column 'conversations': message 2 has no role or no text"):
        ShareGPT(path=str(write_jsonl(tmp_path / "a.jsonl", [talk("q"), talk("q", None)]))).load()


def test_think_time_lies_between_turns_and_in_no_latency(hbench, serve):
    write_jsonl("talks.jsonl", [talk("q1", "r1", "q2", "r2")])

    result = hbench(*serve().arguments, *TALKS, "mode=perf", "inferencer.think_time_s=0.3")

    first, second = (turn["timings"] for turn in result.predictions[0]["turns"])
    assert second["sent_s"] - first["sent_s"] - first["e2e_ms"] / 1e3 > 0.29
    assert not any("concurrency was missed" in text for text in result.summary["perf"][0]["faults"])


def test_think_times_vary_as_asked_and_follow_the_seed(monkeypatch):
    pauses_s = []

    async def sleep(pause_s):
        pauses_s.append(pause_s)

    class Instant:
        async def ask(self, request):
            return Reply(text="a")

    async def converse(seeds):
        for seed in seeds:
            turns = (Turn(question="q", max_out_len=1),) * 3
            await inferencer.answer(
                Request(id="1", prompt="q", max_out_len=1, turns=turns, seed=seed), Instant()
            )

    inferencer = MultiTurnGenInferencer(think_time_s=4, think_time_std_s=2)
    monkeypatch.setattr("asyncio.sleep", sleep)
    asyncio.run(converse([*range(1000), 0]))

    assert (mean(pauses_s), stdev(pauses_s)) == pytest.approx((4, 2), abs=0.15) and min(pauses_s) > 0
    assert len(pauses_s) == 2002 and pauses_s[:2] == pauses_s[-2:] and pauses_s[0] != pauses_s[1]


def test_think_time_is_in_the_fingerprint_only_when_set_and_needs_a_server():
    assert MultiTurnGenInferencer().identity() == {"class": "MultiTurnGenInferencer", "infer_mode": "every"}
    assert MultiTurnGenInferencer(think_time_s=2).identity()["think_time_s"] == 2
    with pytest.raises(InputError, match=r"Set inferencer\.think_time_s too"):
        MultiTurnGenInferencer(think_time_std_s=1).check(OpenAIChat())
    with pytest.raises(InputError, match="is no server"):
        MultiTurnGenInferencer(think_time_s=1).check(Model())
