from dataclasses import dataclass
from typing import Any

from hbench.store import RunFolder


@dataclass(kw_only=True)
class MlflowLogger:
    enabled: bool = True
    tracking_uri: str | None = None
    experiment: str = "hbench"

    def log(self, folder: RunFolder, summary: dict[str, Any]) -> None:
        pass
