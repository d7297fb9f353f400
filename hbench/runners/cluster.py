"""Runners on Dask distributed."""

import logging
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hbench._settings import NonNegativeInt, PositiveFloat, PositiveInt
from hbench._text import unbroken
from hbench.errors import InputError
from hbench.runners.crewed import CrewedRunner
from hbench.runners.devices import deal_devices

if TYPE_CHECKING:
    from hbench.runners.crew import Crew

_CONNECT_S = 5
_SETTLE_S = 1.0
_OWN_WORKERS = 2
_NO_DASHBOARD = "127.0.0.1:0"  # Dask serves some pages even without one, by default to every network
_DASK_LOGGERS = ("distributed", "distributed.client", "tornado.application", "asyncio")


@dataclass(kw_only=True)
class DaskRunner(CrewedRunner):
    """Joins the cluster at `address`, or starts one on this machine."""

    address: str | None = None
    workers: PositiveInt | None = None
    gpus: list[str] | None = None
    wait_s: PositiveFloat = 120.0

    def check(self) -> None:
        _require("distributed", "dask")
        if self.address and self.gpus:
            raise InputError(
                "runner.gpus is for workers that hbench starts. "
                "Start each Dask worker with CUDA_VISIBLE_DEVICES set instead."
            )
        if self.address:
            self._hired()

    def _hire(self) -> "Crew":
        from distributed import LocalCluster

        from hbench.runners.dask_crew import DaskCrew

        with ExitStack() as stack:
            _quieten_dask(stack)
            if self.address:
                client, environments = _connect(self.address, stack), []
                size = self.workers or self._present(client)
            else:
                size = self.workers or _OWN_WORKERS
                environments = deal_devices(size, self.gpus)
                # Each of Dask's workers only relays to a process of hbench's, so threads will do for them.
                cluster = LocalCluster(
                    host="127.0.0.1",
                    protocol="tcp",
                    processes=False,
                    memory_limit=0,
                    n_workers=size,
                    threads_per_worker=1,
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": _NO_DASHBOARD, "dashboard": False},
                    worker_dashboard_address=_NO_DASHBOARD,
                    silence_logs=logging.CRITICAL,
                )
                stack.callback(_close_quietly, cluster)
                client = _connect(cluster, stack)
            return DaskCrew(client, size, self.wait_s, environments, stack.pop_all().close)

    def _present(self, client: Any) -> int:
        if not client.nthreads():
            print(f"Waiting for a worker to join {self.address}.", file=sys.stderr)
            try:
                client.wait_for_workers(1, timeout=self.wait_s)
            except TimeoutError:
                raise InputError(
                    f"No worker joined {self.address} in {self.wait_s:g} s. "
                    f"Start one: dask worker {self.address}"
                ) from None
        count = 0
        while count < (now := len(client.nthreads())):  # workers that were started together are still joining
            count = now
            time.sleep(_SETTLE_S)
        print(f"Dask workers at {self.address}: {count}.", file=sys.stderr)
        return max(1, count)


@dataclass(kw_only=True)
class SlurmRunner(CrewedRunner):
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
        _require("dask_jobqueue", "slurm")
        if not shutil.which("sbatch"):
            raise InputError("runner=slurm finds no sbatch. Run it on a login node, or use runner=dask.")

    def _hire(self) -> "Crew":
        from dask_jobqueue.slurm import SLURMCluster

        from hbench.runners.dask_crew import DaskCrew

        logs = Path(self.log_dir).expanduser().resolve()
        logs.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            _quieten_dask(stack)
            try:
                cluster = SLURMCluster(**self._cluster_settings(logs))
                stack.callback(_close_quietly, cluster)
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
            client = _connect(cluster, stack)
            return DaskCrew(client, self.workers, self.wait_s, environments, stack.pop_all().close)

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
            "worker_extra_args": ["--no-dashboard", "--dashboard-address", _NO_DASHBOARD],
            "log_directory": str(logs),
            # Whoever reaches a scheduler can run code on its workers, and a cluster has other users.
            "security": True,
            "shared_temp_directory": str(logs),
            "scheduler_options": place | {"dashboard": False, "dashboard_address": _NO_DASHBOARD},
        }


def _close_quietly(closable: Any) -> None:
    """What broke a cluster has been reported, and breaks its closing too."""
    with suppress(Exception):
        closable.close()


def _quieten_dask(stack: ExitStack) -> None:
    for logger in map(logging.getLogger, _DASK_LOGGERS):
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL + 1)


def _require(module: str, extra: str) -> None:
    if not find_spec(module):
        raise InputError(f"runner={extra} needs {module}. Install it: pip install 'hbench[{extra}]'")


def _connect(where: Any, stack: ExitStack) -> Any:
    from distributed import Client

    try:
        client = Client(where, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {where} ({error}). Start one, or correct runner.address."
        ) from None
    stack.callback(_close_quietly, client)
    return client
