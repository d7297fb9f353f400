"""Workers as Slurm jobs, through dask-jobqueue."""

import shutil
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hbench._extras import require
from hbench._settings import NonNegativeInt, PositiveFloat, PositiveInt
from hbench._text import unbroken
from hbench.errors import InputError
from hbench.runners.dask import NO_DASHBOARD, OWN_SCHEDULER, close_quietly, connect, silence_dask
from hbench.runners.local import PooledRunner

if TYPE_CHECKING:
    from hbench.runners.workers.pool import WorkerPool


@contextmanager
def _keeping_ctrl_c() -> Iterator[None]:
    """Importing dask_jobqueue makes Ctrl-C exit with status 0, which would pass for a finished run."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    finally:
        if signal.getsignal(signal.SIGINT) is not handler:
            signal.signal(signal.SIGINT, handler)


@dataclass(kw_only=True)
class SlurmRunner(PooledRunner):
    """Submits one Slurm job for each worker, and runs the Dask scheduler in this process."""

    workers: PositiveInt = 2
    cores: PositiveInt = 4
    memory: str = "16GB"
    gpus_per_worker: NonNegativeInt = 0
    walltime: str = "04:00:00"
    partition: str | None = None
    account: str | None = None
    directives: list[str] = field(default_factory=list)
    prologue: list[str] = field(default_factory=list)
    host: str | None = None
    interface: str | None = None
    log_dir: str = "outputs/slurm"
    wait_s: PositiveFloat = 3600.0

    def check(self) -> None:
        require("runner=slurm", "dask_jobqueue", extra="slurm")
        if not shutil.which("sbatch"):
            raise InputError("runner=slurm finds no sbatch. Run it on a login node, or use runner=dask.")

    def _start_pool(self) -> "WorkerPool":
        with _keeping_ctrl_c():
            from dask_jobqueue.slurm import SLURMCluster

        from hbench.runners.workers.dask_pool import DaskPool

        logs = Path(self.log_dir).expanduser().resolve()
        logs.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            silence_dask(stack)
            try:
                cluster = SLURMCluster(**self._cluster_settings(logs))
                stack.callback(close_quietly, cluster)
                # Dask would only log a refusal, and wait for workers that never come.
                subprocess.run(
                    ["sbatch", "--test-only"],
                    input=cluster.job_script(),
                    capture_output=True,
                    text=True,
                    check=True,
                )
            except (subprocess.CalledProcessError, RuntimeError, ValueError, OSError) as error:
                cause = unbroken(getattr(error, "stderr", None) or error)
                raise InputError(
                    f"Cannot start the Slurm jobs ({cause}). Check the runner's settings."
                ) from None
            cluster.scale(jobs=self.workers)
            print(f"Submitting {self.workers} Slurm jobs. Their logs are in {logs}.", file=sys.stderr)
            environments = [{"OMP_NUM_THREADS": str(self.cores)}] * self.workers
            client = connect(cluster, stack)
            return DaskPool(
                client, self.workers, self.wait_s, self.give_up_s, environments, stack.pop_all().close
            )

    def _cluster_settings(self, logs: Path) -> dict[str, Any]:
        place = (
            {"interface": self.interface} if self.interface else {"host": self.host or socket.gethostname()}
        )
        gpus = [f"--gres=gpu:{self.gpus_per_worker}"] if self.gpus_per_worker else []
        return {
            "job_name": "hbench",
            "processes": 1,
            "cores": self.cores,
            "memory": self.memory,
            "walltime": self.walltime,
            "queue": self.partition,
            "account": self.account,
            "job_extra_directives": [*gpus, *self.directives],
            "job_script_prologue": self.prologue,
            "worker_extra_args": ["--no-dashboard", "--dashboard-address", NO_DASHBOARD],
            "log_directory": str(logs),
            # Whoever reaches a scheduler can run code on its workers, and a cluster has other users.
            "security": True,
            "shared_temp_directory": str(logs),
            "scheduler_options": place | OWN_SCHEDULER,
        }
