"""sandbox=container, on a real Podman and an image that is built here."""

import asyncio
import shutil
import subprocess
import sys

import pytest

from hbench.sandbox import Container, Shell, run_python
from tests.support import ROOT, need, wait_until, write_jsonl
from tests.support.agents import bash, in_turn
from tests.support.containers import local_image, podman

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    need(shutil.which("podman"), "podman")
    with local_image(tmp_path_factory.mktemp("image")) as name:
        yield name
        assert containers_of(name) == []


def containers_of(image):
    return podman("ps", "--all", "--quiet", f"--filter=ancestor={image}").split()


def test_code_is_scored_in_the_image_and_held_to_its_limits(hbench, image, monkeypatch):
    monkeypatch.setenv("https_proxy", "user:secret")
    confined = """import os
assert [line.split(":")[0].strip() for line in open("/proc/net/dev")][2:] == ["lo"]
assert not os.environ.get("https_proxy")
assert not os.access("/bin", os.W_OK) and not os.path.exists("/usr/bin/perl")
open("mine", "w").close()
def f(): return 1"""
    notes = {
        confined: None,
        "def f(): return 2": "AssertionError",
        "import time\ndef f(): time.sleep(600)": "Over the time limit of 1 s.",
    }
    write_jsonl("problems.jsonl", [{"question": f"{n}?", "test": "assert f() == 1"} for n in range(3)])
    replies = [{"prediction": f"```python\n{code}\n```"} for code in notes]
    model = "model=replay", f"model.path={write_jsonl('replies.jsonl', replies)}"
    code = "dataset.path=problems.jsonl", "evaluator=code", "evaluator.timeout_s=1"

    result = hbench(*model, *code, "sandbox=container", f"sandbox.image={image}", "sandbox.memory_mb=512")

    assert [score.get("note") for score in sorted(result.scores, key=lambda s: s["id"])] == [*notes.values()]
    assert result.headline["correct"] == 1
    assert f"ran in the image {image}. It has no NumPy" in str(result.summary)


def test_the_memory_of_all_processes_counts_together(image):
    program = "import os, time\nos.fork()\nheld = b'x' * (70 << 20)\ntime.sleep(600)"

    result = run_python(Container(image=image, memory_mb=128), [program], 60)

    assert result.cause == "Over the memory limit of 128 MB."


def test_a_shell_keeps_its_state_and_outlives_what_is_typed(image):
    async def session():
        async with Shell(Container(image=image, output_mb=1), time_s=1) as shell:
            await shell.type("cd /tmp; x=1; echo kept > /bin/note")
            assert (await shell.type("echo $x; echo two >&2; pwd")).output == "1\ntwo\n/tmp\n"
            assert (await shell.type("sleep 600")).limit == "time"
            assert (await shell.type("yes")).limit == "output"
            left = await shell.type("echo bye; kill -9 -1; exit")
            assert (left.output[:4], left.status) == ("bye\n", None)
            assert (await shell.type("echo $x $PWD")).output == "/root\n"
            checked = await shell.run(["bash", "-c", "cat /bin/note; echo noise >&2; exit 3"])
            assert (checked.output, checked.status) == ("kept\n", 3)

    asyncio.run(session())


def test_a_shell_task_is_played_in_the_image(hbench, serve, image):
    item = {
        "description": "How many lines has /srv/log?",
        "create": {"init": "yes | head -n 7 > /srv/log"},
        "evaluation": {"check": [None, {"file": "integer-match.py"}], "example": "wc -l < /srv/log"},
    }
    server = serve(in_turn(bash("wc -l /srv/log"), "Act: answer(7)", opening=5))
    task = "dataset=os_interaction", f"dataset.path={write_jsonl('items.jsonl', [item])}"

    result = hbench(*server.arguments, *task, "sandbox=container", f"sandbox.image={image}")

    assert result.headline["correct"] == 1
    assert result.predictions[0]["details"]["history"][-2]["content"].endswith("7 /srv/log\n")


def test_a_killed_run_leaves_no_container(image):
    program = f"""import asyncio
from hbench.sandbox import Container, Shell
async def main():
    async with Shell(Container(image={image!r}), 600) as shell:
        await shell.type("true")
        print(flush=True)
        await shell.type("sleep 600")
asyncio.run(main())"""
    with subprocess.Popen([sys.executable, "-c", program], cwd=ROOT, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        running = containers_of(image)
        process.kill()

    assert len(running) == 1
    wait_until(lambda: not containers_of(image))


@pytest.mark.parametrize(
    ("dataset", "setting", "cause"),
    [
        ("os_interaction", "sandbox.image=localhost/hbench-absent", "image not known"),
        ("os_interaction", "sandbox.image=null", "no image is named"),
        ("problems.jsonl", "sandbox.image=localhost/hbench-absent", "image not known"),
        ("problems.jsonl", "sandbox.engine=./absent", "./absent is not installed"),
    ],
)
def test_a_missing_part_is_named_before_any_request(hbench, serve, image, dataset, setting, cause):
    write_jsonl("problems.jsonl", [{"question": "?", "test": "assert f()"}])
    server = serve(lambda body: pytest.fail("the model was asked"))
    code = ["evaluator=code"] * dataset.endswith(".jsonl")
    sandbox = "sandbox=container", f"sandbox.image={image}", setting

    result = hbench(*server.arguments, f"dataset={dataset}", *code, *sandbox, status=2)

    assert cause in result.stderr
    assert "sandbox.image" in result.stderr
