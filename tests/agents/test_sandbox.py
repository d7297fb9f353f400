"""Each limit is tried against files and listeners that the test itself sets up, and in small amounts."""

import asyncio
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest

from hbench.errors import InputError
from hbench.sandbox import Sandbox, SandboxError, Shell, check_python, run_python
from tests.support import ROOT, need, wait_until

pytestmark = pytest.mark.usefixtures("bubblewrap")


def run(source, time_s=20, **limits):
    return run_python(Sandbox(**limits), [source], time_s)


def typed(*commands, time_s=20, **limits):
    async def session():
        async with Shell(Sandbox(**limits), time_s) as shell:
            return [await shell.type(command) for command in commands]

    return asyncio.run(session())


def running(word):
    return [each for each in psutil.process_iter(["cmdline"]) if word in (each.info["cmdline"] or ())]


@pytest.fixture
def public_file():
    """One that anybody outside the sandbox may read and write."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o777)
        (path := Path(folder) / "notes.txt").write_text("mine")
        path.chmod(0o666)
        yield path


def test_a_program_passes_only_by_reaching_its_end():
    assert run("import numpy\nassert numpy.arange(4).sum() == 6").passed
    assert run("assert 1 == 2, 'no'").cause == "AssertionError: no"
    for leaving in ("import sys; sys.exit(0)", "import os; os._exit(0)", "exit()", "raise KeyboardInterrupt"):
        assert not run(f"print('passed')\n{leaving}").passed


def test_the_users_files_and_environment_are_out_of_reach(public_file, monkeypatch):
    monkeypatch.setenv("MY_KEY", "set-by-the-test")
    reads_file = f"assert open({str(public_file)!r}).read() == 'mine'"

    assert run(reads_file, unsafe_run_without_sandbox=True).passed
    assert run(reads_file).cause.startswith("FileNotFoundError")
    assert run(f"open({__file__!r})").cause.startswith("FileNotFoundError")
    assert run("import pytest").cause.startswith("ModuleNotFoundError")
    assert run("import os; assert 'MY_KEY' not in os.environ").passed
    wrote, shown = typed(f"mkdir -p {public_file.parent} && echo theirs > {public_file}", "env")
    assert (wrote.status, public_file.read_text()) == (0, "mine")
    assert "PATH=" in shown.output
    assert "set-by-the-test" not in shown.output


def test_there_is_no_network():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
        connects = f"import socket; socket.create_connection(('127.0.0.1', {port}))"

        assert run(connects, unsafe_run_without_sandbox=True).passed
        assert run(connects).cause.startswith("ConnectionRefusedError")
        assert "refused" in typed(f"echo hello > /dev/tcp/127.0.0.1/{port}")[0].output


@pytest.mark.parametrize("source", ["while True: pass", "import time; time.sleep(60)"])
def test_computing_and_sleeping_both_count_as_time(source):
    assert run(source, time_s=0.3).cause == "Over the time limit of 0.3 s."


def test_waiting_for_a_busy_core_does_not():
    """The program shares one core with three rivals, so it takes far longer than its limit."""
    pinned = f"import os, time\nos.sched_setaffinity(0, [{min(os.sched_getaffinity(0))}])\n"
    source = f"""{pinned}
started, cpu = time.monotonic(), time.process_time()
while time.process_time() - cpu < 0.3: pass
assert time.monotonic() - started > 0.7, "it was not held up"
"""
    spin = [sys.executable, "-c", f"{pinned}print(flush=True)\nwhile time.process_time() < 3: pass"]
    with ExitStack() as stack:
        for _ in range(3):
            rival = stack.enter_context(
                subprocess.Popen(spin, stdout=subprocess.PIPE, start_new_session=True)
            )
            stack.callback(rival.kill)
            rival.stdout.readline()
        result = run(source, time_s=0.7)

    assert result.passed, result.cause


def test_memory_is_limited_for_one_process_and_for_all_together():
    together = """
import os, time
for _ in range(3):
    if not os.fork(): break
held = b"x" * (50 << 20)
time.sleep(15)
"""
    assert run("b'x' * (50 << 20)", memory_mb=128).passed
    assert run("b'x' * (200 << 20)", memory_mb=128).cause == "MemoryError"
    assert run(together, memory_mb=128).cause == "Over the memory limit of 128 MB."


def test_processes_are_limited_and_end_with_the_program():
    source = """
import subprocess
children = [subprocess.Popen(["sleep", "61.25"]) for _ in range({})]
"""
    assert run(source.format(4), processes=8).passed
    assert run(source.format(12), processes=8).cause.startswith("BlockingIOError")
    wait_until(lambda: not running("61.25"))


def test_output_and_disk_are_limited():
    assert run("print('x' * 500_000)", output_mb=1).passed
    assert (
        run("for _ in range(5000): print('x' * 1000)", output_mb=1).cause == "Over the output limit of 1 MB."
    )
    for folder in ("/tmp", "/dev/shm"):
        writes = f"for n in range(8): open(f'{folder}/{{n}}', 'wb', 0).write(b'x' * 500_000)"
        assert "No space left" in run(writes, disk_mb=2).cause


def test_programs_are_repeatable():
    source = "import random; raise ValueError(random.random(), list({'a', 'b', 'c', 'd', 'e'}))"
    assert run(source).cause == run(source).cause


def test_limits_too_tight_for_python_are_the_sandboxs_fault():
    with pytest.raises(SandboxError):
        run("pass", memory_mb=4)
    with pytest.raises(InputError, match="Raise them"):
        check_python(Sandbox(memory_mb=4))


def test_the_shell_keeps_its_state_and_outlives_mistakes():
    results = typed(
        "cd /tmp; x=7; greet() { echo hi $1; }",
        "if then",
        "read line; greet $x$PWD > /dev/stderr",
        "exec > /dev/null; echo lost",
        "echo bye >&2; exit 3",
        "touch /usr/made; echo $PWD; ls /usr/made; touch /usr/bin/made",
    )

    assert [result.status for result in results] == [0, 2, 0, 0, None, 1]
    assert [results[place].output for place in (2, 3, 4)] == ["hi 7/tmp\n", "", "bye\n"]
    assert results[5].output.startswith("/root\n/usr/made\n")
    assert "Read-only" in results[5].output


def test_a_command_that_goes_over_a_limit_is_stopped_and_earlier_jobs_go_on():
    _, slept, after = typed(
        "sleep 62.5 &",
        "echo start; sleep 63",
        "cat /proc/[0-9]*/cmdline | tr '\\0' ' '",
        time_s=0.5,
    )
    (flooded,) = typed("yes | head -c 3000000", output_mb=1)

    assert (slept.output, slept.limit, flooded.limit) == ("start\n", "time", "output")
    assert "sleep 62.5" in after.output
    assert "sleep 63" not in after.output
    wait_until(lambda: not running("62.5"))


def test_the_shell_recovers_from_using_up_its_processes():
    full, after = typed("for n in {1..12}; do sleep 64 & done; wait", "echo fine", time_s=0.5, processes=8)

    assert "fork" in full.output
    assert after.output == "fine\n"


def test_it_works_for_an_ordinary_user():
    """Root runs this in a copy of the package that `nobody` can read, with the system's Python."""
    script = """
import asyncio
from hbench.sandbox import Sandbox, Shell, run_python
forks = "import subprocess; children = [subprocess.Popen(['sleep', '5']) for _ in range(12)]"
print(run_python(Sandbox(), [forks], 20).passed, run_python(Sandbox(processes=8), [forks], 20).passed)
async def main():
    async with Shell(Sandbox()) as shell:
        print((await shell.type("touch /usr/a && whoami")).output)
asyncio.run(main())
"""
    python, user = sys.executable, {}
    with tempfile.TemporaryDirectory() as folder:
        if os.getuid() == 0:
            python, user = "/usr/bin/python3", {"user": 65534, "group": 65534}
            need(Path(python).exists(), python)
        Path(folder).chmod(0o755)
        shutil.copytree(ROOT / "hbench", Path(folder) / "hbench")
        # msgspec is compiled for this Python, and the sandbox uses it only in annotations.
        Path(folder, "msgspec.py").write_text("def Meta(**limits): pass")
        done = subprocess.run(
            [python, "-c", script],
            cwd=folder,
            env={"PATH": os.defpath},
            capture_output=True,
            text=True,
            **user,
        )

    assert done.stdout.split() == ["True", "False", "root"], done.stderr
