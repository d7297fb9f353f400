"""The manual's Dask cluster, with loopback for its machines."""

import os
import subprocess
import sys
from contextlib import ExitStack
from itertools import takewhile

import psutil

from tests.runners.support import adder, outcomes_of
from tests.support import ROOT, free_port, wait_until, write_jsonl
from tests.support.docs import console_commands


def start(stack, words, log, ready):
    variables = dict(word.split("=") for word in takewhile(lambda word: "=" in word, words))
    process = subprocess.Popen(
        [sys.executable, "-m", *words[len(variables) :]],
        env=os.environ | {"PYTHONPATH": str(ROOT)} | variables,
        stderr=stack.enter_context(log.open("w")),
    )
    stack.callback(process.wait)
    stack.callback(process.terminate)
    wait_until(lambda: ready in log.read_text())
    return psutil.Process(process.pid)


def test_the_cluster_does_the_work_and_listens_only_where_it_was_told(hbench, serve, tmp_path):
    port = str(free_port())
    scheduler, worker, (_, *arguments) = (
        [word.replace("head", "127.0.0.1").replace("8786", port) for word in words]
        for words in console_commands("scaling.md")
        if "runner=slurm" not in words
    )
    write_jsonl("test.jsonl", [{"question": f"{n} + {n} =", "answer": f"#### {2 * n}"} for n in range(1, 7)])

    with ExitStack() as stack:
        head = start(stack, [*scheduler, "--port", port], tmp_path / "head.log", "Scheduler at")
        node = start(stack, [*worker, "--host", "127.0.0.1"], tmp_path / "node.log", "Registered to")
        sockets = [each for process in (head, node, *node.children()) for each in process.net_connections()]
        assert {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN} == {"127.0.0.1"}

        result = hbench(*arguments, *serve(adder).arguments, "dataset.path=test.jsonl")

    assert f"Dask workers at tcp://127.0.0.1:{port}: 1." in result.stderr
    assert [score["outcome"] for score in result.scores] == outcomes_of(6)
