"""One monotonic clock for every timing, and its place on the calendar."""

import time

now_ns = time.perf_counter_ns
EPOCH_OFFSET_NS = time.time_ns() - now_ns()


def epoch_s(instant_ns: int) -> float:
    return (instant_ns + EPOCH_OFFSET_NS) / 1e9


def calendar_s() -> float:
    return epoch_s(now_ns())


def elapsed_ms(start_ns: int, end_ns: int) -> float:
    return (end_ns - start_ns + 500) // 1000 / 1000
