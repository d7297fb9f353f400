"""Workers on this machine."""

import math
import threading
from itertools import count

from hbench.runners.crew import Crew
from hbench.runners.worker_process import WorkerProcess


class Pool(Crew):
    """A worker that dies is replaced by one with the same devices."""

    def __init__(self, environments: list[dict[str, str]]) -> None:
        super().__init__(len(environments), wait_s=math.inf)
        self._environments = environments
        self._processes: dict[str, WorkerProcess] = {}
        self._readers: dict[int, threading.Thread] = {}
        self._numbers = count(1)

    def deliver(self, worker: str, frame: bytes) -> None:
        self._processes[worker].send(frame)

    def tend(self) -> None:
        for place, environment in enumerate(self._environments):
            if place not in self._readers or not self._readers[place].is_alive():
                name = f"worker {next(self._numbers)}"
                self._processes[name] = WorkerProcess(environment)
                self._readers[place] = threading.Thread(target=self._read, args=[name], daemon=True)
                self._readers[place].start()

    def close(self) -> None:
        for process in self._processes.values():
            process.dismiss()
        for process in self._processes.values():
            process.wait()

    def _read(self, worker: str) -> None:
        for frame in self._processes[worker].frames():
            self.inbox.put((worker, frame))
