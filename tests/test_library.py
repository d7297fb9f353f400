"""hbench without its command line."""

import asyncio
import os
import signal

import pytest

import hbench as library
from hbench.comparison import compare
from hbench.datasets import Custom
from hbench.errors import GateError, InputError
from hbench.experiment import Experiment, Job
from hbench.models import OpenAIChat
from tests.support import read_jsonl
from tests.support.runs import right_answer, write_sums


def run(server, run_dir):
    job = Job(model=OpenAIChat(url=server.url), dataset=Custom(path="sums.jsonl"))
    return Experiment(jobs=[job], run_dir=run_dir).run()


def test_two_runs_and_their_comparison(hbench, serve):
    write_sums(10)

    assert run(serve(right_answer), "a")["results"][0]["value"] == 100
    assert run(serve(lambda body: "-1"), "b")["results"][0]["value"] == 0
    comparison = compare(["a", "b"], max_drop=1)
    assert (comparison["accuracy"][0]["verdict"], comparison["gates"][0]["passed"]) == ("worse", False)


def test_a_run_inside_an_event_loop_as_in_a_notebook(hbench, serve):
    write_sums(3)

    async def cell():
        summary = run(serve(right_answer), "a")
        await asyncio.sleep(0)
        return summary

    assert asyncio.run(cell())["results"][0]["correct"] == 3


QUIET = "mlflow.enabled=false"


def test_run_takes_the_settings_of_the_command_line(hbench, serve):
    settings = *serve(right_answer).arguments, write_sums(10), QUIET
    handler = signal.getsignal(signal.SIGTERM)

    summary = library.run(*settings, "run_dir=a")
    swept = library.run("-m", *settings, "dataset.limit=2,3")

    assert summary["results"][0]["correct"] == 10
    assert [row["n"] for row in swept["results"]] == [2, 3]
    assert signal.getsignal(signal.SIGTERM) is handler
    with pytest.raises(InputError, match=r"Did you mean dataset\.limit"):
        library.run(*settings, "dataset.limt=2")
    with pytest.raises(GateError):
        library.run(*serve(lambda body: "-1").arguments, write_sums(10), QUIET, "baseline=a", "max_drop=1")


def test_a_notebooks_interrupt_stops_the_run_and_keeps_its_replies(hbench, serve):
    async def interrupting(body):
        if len(server.bodies) == 3:
            os.kill(os.getpid(), signal.SIGINT)
            await asyncio.sleep(60)
        return right_answer(body)

    async def cell():
        # A kernel raises on an interrupt, where asyncio.run would cancel the cell.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with pytest.raises(KeyboardInterrupt):
            library.run(*server.arguments, write_sums(9), "model.batch_size=1", "run_dir=a", QUIET)

    server = serve(interrupting)
    asyncio.run(cell())

    assert len(read_jsonl("a/predictions/served/sums.jsonl")) == 2
    assert len(server.bodies) == 3
