import getpass
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from hbench.runners import SlurmRunner
from tests.runners.support import adder, check_that_an_interrupt_stops_the_sending, outcomes_of, sums
from tests.support import ROOT, free_port, need, wait_until, write_jsonl
from tests.support.docs import console_commands

SLURM = ["runner=slurm", "runner.host=127.0.0.1", "runner.cores=1", "runner.memory=2GB"]
CONFIG = """\
ClusterName=one
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthType=auth/munge
AuthInfo=socket={folder}/munge
SlurmUser={user}
SlurmdUser={user}
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
GresTypes=gpu
NodeName={host} NodeAddr=127.0.0.1 CPUs=8 RealMemory=64000 Gres=gpu:1
PartitionName=gpu Nodes={host} State=UP
PartitionName=main Nodes={host} Default=YES State=UP
"""


def output_of(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout


@pytest.fixture(scope="module")
def slurm():
    """A real one-node Slurm, on loopback."""
    programs = {name: shutil.which(name) for name in ("munged", "slurmctld", "slurmd", "sbatch")}
    need(all(programs.values()), "Debian's slurmctld, slurmd, slurm-client and munge")
    host = socket.gethostname().partition(".")[0]
    need(socket.gethostbyname(host) == "127.0.0.1", "a host name of 127.0.0.1, where Slurm will listen")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o755)  # munge wants its socket within everyone's reach
        ports = free_port(), free_port()
        (folder / "conf").write_text(
            CONFIG.format(host=host, ports=ports, folder=folder, user=getpass.getuser())
        )
        (folder / "gpu0").touch()  # Slurm deals out any file as a GPU
        (folder / "gres.conf").write_text(f"Name=gpu File={folder}/gpu0\n")
        environment = stack.enter_context(pytest.MonkeyPatch.context())
        environment.setenv("SLURM_CONF", str(folder / "conf"))
        environment.setenv("PYTHONPATH", str(ROOT))
        (folder / "key").touch(0o600)
        (folder / "key").write_bytes(os.urandom(128))

        def start(*command):
            process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            stack.callback(process.wait)
            stack.callback(process.terminate)

        files = (f"--{name}-file={folder}/{name}" for name in ("key", "pid", "seed"))
        start("munged", "--foreground", f"--socket={folder}/munge", *files)
        wait_until((folder / "munge").exists)
        start("slurmctld", "-D")
        start("slurmd", "-D")
        wait_until(lambda: "idle" in output_of("sinfo"))
        stack.callback(output_of, "scancel", "--me")
        yield


def test_slurm_jobs_do_the_work_and_then_end(hbench, serve, slurm, monkeypatch):
    monkeypatch.setenv("KEY", "key-in-the-environment")
    server = serve(adder)
    work = [*sums("sums.jsonl", 30), "model.api_key_env=KEY"]
    asked = ["runner.walltime=00:10:00", "runner.directives=--comment=mine", "runner.prologue=touch loaded"]

    result = hbench(*server.arguments, *work, *SLURM, *asked)

    assert [score["outcome"] for score in result.scores] == outcomes_of(30)
    assert [each["Authorization"] for each in server.headers] == ["Bearer key-in-the-environment"] * 30
    jobs = output_of("squeue", "--states=all", "--partition=main", "--noheader", "--format=%j %l %k")
    assert jobs == "hbench 10:00 mine\n" * 2
    assert Path("loaded").exists()
    assert "tls://127.0.0.1:" in "".join(log.read_text() for log in Path("outputs/slurm").glob("*.err"))
    wait_until(lambda: not output_of("squeue", "--noheader"))


def test_the_manuals_jobs_begin_with_the_first_gpu_and_all_end(hbench, serve, slurm):
    eight, hundred = (words[1:] for words in console_commands("scaling.md") if "runner=slurm" in words)
    write_jsonl("test.jsonl", [{"question": f"{n} + {n} =", "answer": f"#### {2 * n}"} for n in range(1, 17)])

    result = hbench(*eight, *serve(adder).arguments, "dataset.path=test.jsonl", "runner.host=127.0.0.1")

    assert [score["outcome"] for score in result.scores] == outcomes_of(16)
    assert "Submitting 8 Slurm jobs" in result.stderr
    asked = output_of("squeue", "--states=all", "--partition=gpu", "--noheader", "--format=%b").split()
    assert asked and all(each.endswith("gpu:1") for each in asked)
    wait_until(lambda: not output_of("squeue", "--noheader"))
    assert "workers: 100" in hbench(*hundred, "--cfg", "job").stdout


def test_an_interrupt_stops_the_jobs_sending(hbench, serve, slurm, monkeypatch):
    for name in [name for name in sys.modules if name.startswith("dask_jobqueue")]:
        monkeypatch.delitem(sys.modules, name)  # its import takes over Ctrl-C

    check_that_an_interrupt_stops_the_sending(hbench, serve, monkeypatch, *SLURM, "runner.workers=1")


def test_a_job_that_slurm_refuses_is_reported(hbench, serve, slurm):
    server = serve()

    result = hbench(*server.arguments, *SLURM, "runner.partition=nowhere", status=2)

    assert "invalid partition" in result.stderr
    assert not server.bodies


def test_the_job_script_asks_for_gpus_and_an_account(tmp_path):
    from dask_jobqueue.slurm import SLURMJob

    settings = SlurmRunner(gpus_per_worker=2, account="lab", host="127.0.0.1")._cluster_settings(tmp_path)
    for name in ("security", "shared_temp_directory", "scheduler_options"):
        del settings[name]

    script = SLURMJob("tls://127.0.0.1:1", name="one", **settings).job_script()

    assert {"#SBATCH --gres=gpu:2", "#SBATCH -A lab", "#SBATCH --cpus-per-task=4"} <= set(script.splitlines())


def test_a_machine_without_slurm_is_reported(hbench, monkeypatch):
    monkeypatch.setenv("PATH", "")

    assert "finds no sbatch" in hbench("runner=slurm", status=2).stderr
