"""Workers on CPU-bound scoring, and the driver's cost on all of MMLU. Every time is a whole process's."""

import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import psutil

from bench.clock import clock_server
from bench.targets import HBENCH, ROOT, SHARED, WORK, Target
from hbench.config.command import Command
from hbench.config.compose import compose
from hbench.config.instantiate import to_experiment

_EXPRESSIONS = 2000
_SCORING_RUNS = 3  # one slow minute can make two workers look more than twice as fast
_CONCURRENCY = 64
_RUNS = 9  # the ratio of a single pair varies by a fifth
_MMLU = SHARED / "data/mmlu"
# As `python -m hbench`, but it ends by printing the driver's own CPU seconds and peak kB. The peak that
# wait4 gives is no use for that: it is never below that of a child, or of the process that forked.
_DRIVER = """
import sys, time, hbench.cli
status = hbench.cli.main()
print(time.process_time(), open("/proc/self/status").read().partition("VmHWM:")[2].split()[0])
sys.exit(status)
"""


@dataclass(frozen=True)
class _Cost:
    wall_s: float
    peak_mb: float
    last_line: str


def measure() -> Iterator[Target]:
    with tempfile.TemporaryDirectory(dir=WORK) as scratch:
        yield _scoring(Path(scratch))
        if not _MMLU.is_dir():
            yield Target("MMLU through an instant endpoint", f"needs {_MMLU}", met=False)
            return
        with clock_server(ttft_ms=0, itl_ms=0) as url:
            yield from _mmlu(url, Path(scratch))


def _scoring(folder: Path, count: int = _EXPRESSIONS) -> Target:
    """Each answer is written another way than its gold, so that only algebra can match them."""
    draw, rows = random.Random(0), []
    for number in range(count):
        a, b, c = (draw.randrange(2, 100) for _ in range(3))
        answer = rf"\frac{{x^2+{a + b}x+{a * b + number % 4 // 3}}}{{x+{c}}}"
        gold = rf"\frac{{(x+{a})(x+{b})}}{{x+{c}}}"
        rows.append({"question": f"Simplify {gold}", "answer": gold, "prediction": rf"\boxed{{{answer}}}"})
    (path := folder / "algebra.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    work = [*HBENCH, "model=replay", f"model.path={path}", f"dataset.path={path}", "evaluator=math"]

    def wall_s(workers: int) -> float:
        shutil.rmtree(run_dir := folder / str(workers), ignore_errors=True)
        return _run([*work, "mlflow.enabled=false", f"runner.workers={workers}", f"run_dir={run_dir}"]).wall_s

    pairs, busy_cores = [], []
    for _ in range(_SCORING_RUNS):
        alone_s = wall_s(1)
        psutil.cpu_percent()  # starts the count
        pairs.append((alone_s, wall_s(2)))
        busy_cores.append(psutil.cpu_percent() / 100 * (os.cpu_count() or 1))
    one, two = (median(times) for times in zip(*pairs, strict=True))
    scores = [next((folder / n).glob("scores/*/*.jsonl")).read_bytes() for n in "12"]
    # Busy cores tell a worker that waits from a machine that has slowed.
    each = ", ".join(
        f"{a / b:.2f} on {cores:.2f} cores" for (a, b), cores in zip(pairs, busy_cores, strict=True)
    )
    measured = f"{one / two:.2f} times as fast ({one:.1f} s and {two:.1f} s, medians; each pair: {each})"
    measured += "" if scores[0] == scores[1] else ", with OTHER SCORES"
    met = one / two >= 1.7 and scores[0] == scores[1]
    return Target(f"two workers against one, scoring {count:,} expressions", measured, "at least 1.7", met)


def _mmlu(url: str, folder: Path, data: Path = _MMLU) -> Iterator[Target]:
    served = ["model=vllm_api", f"model.url={url}", "model.max_out_len=1", f"load.concurrency={_CONCURRENCY}"]
    work = [*served, "dataset=mmlu", f"mlflow.tracking_uri=sqlite:///{folder}/mlflow.db"]

    def run(path: Path, *more: str, with_children: bool = False) -> _Cost:
        shutil.rmtree(folder / "run", ignore_errors=True)
        return _run(
            [sys.executable, "-c", _DRIVER, *work, f"dataset.path={path}", f"run_dir={folder}/run", *more],
            with_children=with_children,
        )

    count = _write_bodies([*work, f"dataset.path={data}"], folder / "bodies")
    bare = [
        sys.executable,
        "-m",
        "bench.bare_loop",
        f"{url}/v1/chat/completions",
        folder / "bodies",
        _CONCURRENCY,
    ]
    run(data, "dataset.limit=1")  # makes the MLflow store
    pairs = [(_run(bare), run(data)) for _ in range(_RUNS)]
    bare_s, ours_s = (median(pair[side].wall_s for pair in pairs) for side in (0, 1))
    measured = f"{ours_s / bare_s:.2f} times ({ours_s:.1f} s and {bare_s:.1f} s, medians of {_RUNS})"
    what = f"{count:,} five-shot MMLU questions, scored and logged, against a bare aiohttp loop"
    yield Target(what, measured, "at most 3", ours_s <= 3 * bare_s)
    peak_mb = run(data, with_children=True).peak_mb
    yield Target(
        "peak memory, with the process that logs to MLflow",
        f"{peak_mb:.0f} MB",
        "under 500 MB",
        peak_mb < 500,
    )

    tenfold = _tenfold(data, folder / "tenfold")
    large = run(tenfold)
    measured = f"{large.wall_s / ours_s:.1f} times ({large.wall_s:.0f} s, {large.peak_mb:.0f} MB)"
    yield Target("ten times the rows", measured, "at most 11", large.wall_s <= 11 * ours_s)

    for runner in (["runner.workers=2"], ["runner=dask"]):
        few, whole = (
            map(float, run(data, *runner, "mlflow.enabled=false", f"dataset.limit={n}").last_line.split())
            for n in (1, "null")
        )
        cpu_s, peak_kb = ((much - little) / count for little, much in zip(few, whole, strict=True))
        measured = f"{1e3 * cpu_s:.2f} ms of CPU time and {peak_kb:.0f} KB"
        yield Target(f"the driver's cost for each sample with {runner[0]}", measured)


def _write_bodies(overrides: list[str], path: Path) -> int:
    """The very bytes that hbench sends."""
    command = Command.parse(overrides)
    (job,) = to_experiment(compose(command), command).jobs
    job.model.check()
    path.write_bytes(b"".join(job.model.encode(request) + b"\n" for request in job.requests))
    return len(job.requests)


def _tenfold(data: Path, copy: Path) -> Path:
    shutil.copytree(data / "dev", copy / "dev")
    (copy / "dev").chmod(0o755)
    (copy / "test").mkdir()
    for path in (data / "test").iterdir():
        (copy / "test" / path.name).write_bytes((path.read_bytes().rstrip() + b"\n") * 10)
    return copy


def _run(command: Sequence[object], *, with_children: bool = False) -> _Cost:
    with tempfile.TemporaryFile("w+") as output:
        start = time.perf_counter()
        process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=output, cwd=ROOT)
        together_mb = _watch_memory_mb(psutil.Process(process.pid)) if with_children else 0.0
        _, status, usage = os.wait4(process.pid, 0)
        wall_s, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
        output.seek(0)
        said = output.read()
    if process.returncode:
        raise RuntimeError(f"{command} exited with {process.returncode}:\n{said[-2000:]}")
    return _Cost(wall_s, max(together_mb, usage.ru_maxrss / 1024), said.strip().rpartition("\n")[2])


def _watch_memory_mb(process: psutil.Process) -> float:
    """The most that a process and its children hold at once, until it ends."""
    peak_bytes = 0
    while process.status() != psutil.STATUS_ZOMBIE:
        with suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            peak_bytes = max(peak_bytes, sum(member.memory_info().rss for member in family))
        time.sleep(0.01)
    return peak_bytes / 2**20
