"""Timings that a simulation made."""

from dataclasses import fields

import numpy as np

from hbench.analysis.timings import TimingColumns


def columns_of(sent_s, ttft_ms, tpot_ms, tokens=10):
    n, e2e_ms = len(sent_s), ttft_ms + (tokens - 1) * tpot_ms
    known = {"sent_s": sent_s, "ended_s": sent_s + e2e_ms / 1e3, "ttft_ms": ttft_ms, "tpot_ms": tpot_ms}
    known |= {"e2e_ms": e2e_ms, "output_tokens": np.full(n, float(tokens)), "token_source": "server"}
    known |= {"failed": np.zeros(n, bool), "opens": np.ones(n, bool)}
    known |= {"gap_counts": np.zeros(n, int), "itl_ms": np.zeros(0)}
    return TimingColumns(**{field.name: np.full(n, np.nan) for field in fields(TimingColumns)} | known)
