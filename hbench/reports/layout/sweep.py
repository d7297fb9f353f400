"""The jobs of a multirun, in one table."""

from hbench.reports.layout.blocks import Block, Row, count_column, placed, table, text_column
from hbench.reports.layout.run import SCORE_COLUMNS, SPEED_COLUMNS, headlines, place_of


def across_jobs(summary: Row) -> list[Block]:
    rows = []
    for job in summary["jobs"]:
        merged: dict[object, Row] = {}
        for row in (*summary["perf"], *headlines(summary["results"])):
            if row["job"] == job["job"]:
                merged[place_of(row)] = {**merged.get(place_of(row), {}), **row}
        rows += [{**row, **job} for row in merged.values()] or [job]
    title, labels = placed("Across the jobs, with latencies in ms", [row for row in rows if "model" in row])
    # A job's label already shows what was swept.
    one_row_each = len(rows) == len(summary["jobs"])
    labels = [
        (name, read)
        for name, read in labels
        if name != "job" and not (one_row_each and all(read(row) in row["job"] for row in rows))
    ]
    speeds = [column for column in SPEED_COLUMNS if column[0] not in ("TPOT p99", "E2E p99")]
    figures = [*SCORE_COLUMNS, *map(count_column, ("n", "failed")), *speeds]
    if any(row["status"] != "finished" for row in rows):
        labels.append(text_column("status"))
    return table(title, rows, [text_column("job"), *labels, text_column("metric")], figures)
