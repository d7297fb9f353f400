from dataclasses import dataclass

from hbench.records import ClientHealth, Entry, Prediction, Traffic
from hbench.reports.progress import Progress
from hbench.store.jsonl import Appender


@dataclass(frozen=True)
class Recorder:
    """Puts each record that inference emits where it belongs."""

    entry: Entry
    predictions: Appender
    progress: Progress

    def __call__(self, record: Prediction | Traffic | ClientHealth) -> None:
        if isinstance(record, Traffic):
            self.progress.count(record)
        elif isinstance(record, Prediction):
            self.predictions.add(record)
            self.progress.saved += 1
        else:
            self.entry.client.append(record)
