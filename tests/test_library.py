"""hbench without its command line."""

import asyncio

from hbench.comparison import compare
from hbench.datasets import Custom
from hbench.experiment import Experiment, Job
from hbench.models import OpenAIChat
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
