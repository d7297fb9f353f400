from typing import Any

from hbench.store import RunFolder


def show_summary(folder: RunFolder, summary: dict[str, Any]) -> None:
    for row in [*summary["results"], *summary["perf"], *summary["notes"]]:
        print(row)
    print(f"Files: {folder.path}")
