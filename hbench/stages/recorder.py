from dataclasses import dataclass

from hbench.records import ClientHealth, Entry, Prediction, Traffic
from hbench.reports.progress import Progress
from hbench.store.jsonl import Appender


@dataclass
class Recorder:
    """Puts each record that inference emits where it belongs."""

    entry: Entry
    predictions: Appender
    progress: Progress
    repeated: int = 0  # predictions for a sample that already had one

    def __call__(self, record: Prediction | Traffic | ClientHealth) -> None:
        if isinstance(record, Traffic):
            self.progress.traffic.add(record)
        elif isinstance(record, Prediction):
            self.predictions.add(record)
            self.progress.saved += 1
            self.repeated += record.repeat > 0
        else:
            self.entry.client.append(record)
