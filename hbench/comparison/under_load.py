"""Compares the steps of a load sweep, to show whether a server answers worse when it is busy."""

from collections import defaultdict
from typing import Any

from hbench.analysis.paired import decide, paired_row
from hbench.analysis.pairing import Match, RunEntry
from hbench.analysis.scores import sample_metric
from hbench.store import RunFolder


def steps_against_lightest(folder: RunFolder) -> list[Match]:
    by_job: dict[int, list[RunEntry]] = defaultdict(list)
    for entry in sorted(folder.entries, key=lambda entry: entry.load_level):
        if entry.step and (side := RunEntry(entry.step, folder, entry)).scores:
            by_job[entry.job].append(side)
    matches = [Match(steps[0], step) for _, steps in sorted(by_job.items()) for step in steps[1:]]
    return [match for match in matches if match.pairs]


def under_load_rows(matches: list[Match]) -> list[dict[str, Any]]:
    rows = []
    for match in matches:
        entry = match.b.entry
        row = entry.place | {"against": match.a.name} | paired_row(sample_metric(entry), match.pairs)
        rows.append(row | {"headline": True, "changed": match.changed_percent("reply")})
    decide(rows)
    return rows
