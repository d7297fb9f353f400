"""Shares one machine's accelerators and cores among its workers."""

import os
import subprocess
from collections.abc import Sequence

from hbench._processes import usable_cores

_CUDA = "CUDA_VISIBLE_DEVICES"
_VISIBLE = (_CUDA, "HIP_VISIBLE_DEVICES", "ASCEND_RT_VISIBLE_DEVICES")


def deal_devices(workers: int, gpus: Sequence[str] | None) -> list[dict[str, str]]:
    """What each worker's environment adds."""
    variable = next((name for name in _VISIBLE if name in os.environ), _CUDA)
    if gpus is None:
        gpus = os.environ[variable].split(",") if variable in os.environ else _nvidia_gpus()
    threads = {"OMP_NUM_THREADS": os.environ.get("OMP_NUM_THREADS") or str(max(1, usable_cores() // workers))}
    if not gpus:
        return [threads] * workers
    each = max(1, len(gpus) // workers)
    hands = (gpus[place * each % len(gpus) :][:each] for place in range(workers))
    return [threads | {variable: ",".join(hand)} for hand in hands]


def _nvidia_gpus() -> list[str]:
    query = ["nvidia-smi", "--query-gpu=index", "--format=csv,noheader"]
    try:
        return subprocess.run(query, capture_output=True, text=True, timeout=30, check=True).stdout.split()
    except (OSError, subprocess.SubprocessError):
        return []
