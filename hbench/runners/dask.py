"""Runs shards on Dask distributed."""

import logging
import sys
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from hbench._extras import require
from hbench._process import OWN_PROCESS
from hbench._settings import PositiveFloat, PositiveInt
from hbench.errors import InputError
from hbench.runners.local import PooledRunner, assign_devices

if TYPE_CHECKING:
    from hbench.runners.workers.pool import WorkerPool


_SETTLE_S = 1.0
_OWN_WORKERS = 2

_CONNECT_S = 5
NO_DASHBOARD = "127.0.0.1:0"  # Dask serves some pages even without one, by default to every network
OWN_SCHEDULER = {
    "dashboard": False,
    "dashboard_address": NO_DASHBOARD,
    "worker_ttl": "365d",  # or a driver that wakes from a long suspension would find all its workers overdue
}
_LOGGERS_IN_USE = ("distributed", "distributed.client", "tornado.application", "asyncio")
_SILENT = logging.CRITICAL + 1


@dataclass(kw_only=True)
class DaskRunner(PooledRunner):
    """Joins the cluster at `address`, or starts one on this machine."""

    address: str | None = None
    workers: PositiveInt | None = None
    gpus: list[str] | None = None
    wait_s: PositiveFloat = 120.0

    def check(self) -> None:
        require("runner=dask", "distributed", extra="dask")
        if self.address and self.gpus:
            raise InputError(
                "runner.gpus is for workers that hbench starts. "
                "Start each Dask worker with CUDA_VISIBLE_DEVICES set instead."
            )
        if self.address:
            self._running_pool()

    def _start_pool(self) -> "WorkerPool":
        from distributed import LocalCluster

        from hbench.runners.workers.dask_pool import DaskPool

        with ExitStack() as stack:
            silence_dask(stack)
            if self.address:
                client, environments = connect(self.address, stack), []
                size = self.workers or self._present(client)
            else:
                size = self.workers or _OWN_WORKERS
                environments = assign_devices(size, self.gpus)
                # Each of Dask's workers only relays to a process of hbench's, so threads will do for them.
                cluster = LocalCluster(
                    host="127.0.0.1",
                    protocol="tcp",
                    processes=False,
                    memory_limit=0,
                    n_workers=size,
                    threads_per_worker=1,
                    dashboard_address=None,
                    scheduler_kwargs=dict(OWN_SCHEDULER),
                    worker_dashboard_address=NO_DASHBOARD,
                    silence_logs=logging.CRITICAL,
                )
                stack.callback(close_quietly, cluster)
                client = connect(cluster, stack)
            return DaskPool(client, size, self.wait_s, self.give_up_s, environments, stack.pop_all().close)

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


def close_quietly(closable: Any) -> None:
    """Close a client or cluster. Whatever broke it has been reported, and breaks its closing too."""
    with suppress(Exception):
        closable.close()


def silence_dask(stack: ExitStack) -> None:
    """Turn Dask's log off until the stack closes."""
    if OWN_PROCESS.is_set():  # for good, since its loop outlives a cluster and reports each closed connection
        logging.getLogger("distributed").setLevel(_SILENT)
    for logger in map(logging.getLogger, _LOGGERS_IN_USE):
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(_SILENT)


def connect(where: Any, stack: ExitStack) -> Any:
    from distributed import Client

    try:
        client = Client(where, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {where} ({error}). Start one, or correct runner.address."
        ) from None
    stack.callback(close_quietly, client)
    return client
