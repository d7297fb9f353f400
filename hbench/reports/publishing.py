import json
from typing import Any

from hbench.reports.terminal import show_summary
from hbench.reports.tracking import MlflowLogger
from hbench.store import RunFolder


def publish(folder: RunFolder, summary: dict[str, Any], mlflow: MlflowLogger | None) -> None:
    folder.save()
    folder.write("summary.json", json.dumps(summary, indent=2, ensure_ascii=False) + "\n")
    show_summary(folder, summary)
    if mlflow:
        mlflow.log(folder, summary)
