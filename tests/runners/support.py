"""Work for the runners, and plug-ins that report or misbehave."""

import os
import re
import signal
from pathlib import Path

from hbench.experiment.finish import Finisher
from tests.support import read_jsonl, wait_until, write_jsonl
from tests.support.server import prompt_of

PLUGINS = """
import ctypes, json, os, signal, time
from dataclasses import dataclass

from hbench.evaluators import Number
from hbench.inferencers import GenInferencer
from hbench.runners import Partitioner, Runner


def log(path, **what):
    with open(path, "a") as file:
        file.write(json.dumps({"pid": os.getpid(), **what}) + "\\n")


@dataclass(kw_only=True)
class Watched(GenInferencer):
    log: str
    raise_on: str = "never"
    die_on: str = "never"
    freeze_once_on: str = "never"
    hold_the_interpreter_on: str = "never"

    def run(self, requests, *rest):
        print("Output of a plug-in does no harm.")
        log(self.log, event="run", copy=id(self), gpus=os.environ.get("CUDA_VISIBLE_DEVICES"))
        super().run(requests, *rest)
        self._seen = getattr(self, "_seen", 0) + len(requests)

    async def do_request(self, request, model):
        if self.raise_on in str(request.prompt):
            raise ValueError("no such sum")
        if self.die_on in str(request.prompt):
            os.kill(os.getpid(), signal.SIGKILL)
        if self.freeze_once_on in str(request.prompt) and "freeze" not in open(self.log).read().split('"'):
            log(self.log, event="freeze")
            os.kill(os.getpid(), signal.SIGSTOP)
        if self.hold_the_interpreter_on in str(request.prompt):
            ctypes.PyDLL(None).sleep(3)
        return await super().do_request(request, model)

    def notes(self):
        return [f"{self._seen} were watched."] if hasattr(self, "_seen") else []

    def release(self):
        log(self.log, event="release", copy=id(self))


@dataclass(kw_only=True)
class WatchedScoring(Number):
    log: str
    raise_on: str = "never"

    def score(self, sample, prediction):
        log(self.log, id=sample.id)
        if self.raise_on in sample.fields["question"]:
            raise KeyError("no such rubric")
        return super().score(sample, prediction)


class Lossy(Partitioner):
    def split(self, items, workers):
        return [items[1:]]


class Backwards(Runner):
    def run(self, shards, emit):
        for shard in reversed(shards):
            shard.run(lambda record: emit(shard, record))
"""


def sums(path, count, first=1):
    """Arguments for `count` sums, of which `adder` gets every third wrong."""
    write_jsonl(path, [{"question": f"{n} + {n} =", "answer": 2 * n} for n in range(first, first + count)])
    return [f"dataset.path={path}"]


def number_in(body):
    return int(re.search(r"(\d+) \+", prompt_of(body))[1])


def adder(body):
    number = number_in(body)
    return str(2 * number + (number % 3 == 0))


def outcomes_of(count):
    return ["wrong" if n % 3 == 0 else "correct" for n in range(1, count + 1)]


def plug_in(group, name, **settings):
    """Arguments that choose a class of `PLUGINS`, from the working folder."""
    Path("runner_plugins.py").write_text(PLUGINS)
    if "Watched" in name:
        settings["log"] = Path(f"{group}.log").resolve()
    given = [f"{group}.{key}={value}" for key, value in settings.items()]
    return [
        *(["evaluator=number"] if group == "evaluator" else []),
        f"{group}._target_=runner_plugins.{name}",
        *given,
    ]


def logged(group):
    return read_jsonl(f"{group}.log")


def check_that_an_interrupt_stops_the_sending(hbench, serve, monkeypatch, *runner):
    """Interrupts a run of four requests at a time, each of which takes 50 ms or more."""
    sent_by_report, report = [], Finisher.report_partial

    def answer(body):
        if len(server.bodies) == 40:
            os.kill(os.getpid(), signal.SIGINT)
        return adder(body)

    def report_once_idle(*arguments):
        wait_until(lambda: not server.in_flight)
        sent_by_report.append(len(server.bodies))
        report(*arguments)

    monkeypatch.setattr(Finisher, "report_partial", report_once_idle)
    server = serve(answer, ttft_s=0.05)

    result = hbench(*server.arguments, *sums("sums.jsonl", 600), "load.concurrency=4", *runner, status=130)

    assert sent_by_report == [len(server.bodies)]
    assert len(server.bodies) <= 40 + 80  # a second's worth
    assert len(server.bodies) - 4 <= len(result.predictions) == result.summary["perf"][0]["requests"]
