"""Progress on standard error. Counting costs the clock nothing; a slow thread does the drawing."""

import sys
import threading
from typing import Self

from tqdm import tqdm

from hbench.records import Traffic

_BAR_EVERY_S = 0.25
_LINE_EVERY_S = 5.0


class Progress:
    def __init__(self, total: int | None, label: str | None = None, *, already: int = 0) -> None:
        self._total, self._label, self._already = total, f"{label}: " if label else "", already
        self._sent = self._answered = self._failed = self.saved = 0
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._draw_bar if sys.stderr.isatty() else self._print_lines)

    def __enter__(self) -> Self:
        if self._already:
            print(f"Resuming: {self._already} of {self._total} are already saved.", file=sys.stderr)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()

    def count(self, traffic: Traffic) -> None:
        self._sent += traffic.sent
        self._answered += traffic.answered
        self._failed += traffic.failed

    def _finished(self) -> int:
        # A load run on the tuned path saves nothing until it ends.
        return min(self._already + (self.saved or self._answered), self._total or sys.maxsize)

    def _counts(self) -> str:
        in_flight = self._sent - self._answered
        return f"sent {self._sent}, in flight {in_flight}, done {self._answered}, failed {self._failed}"

    def _print_lines(self) -> None:
        stopped = False
        while not stopped:
            stopped = self._stop.wait(_LINE_EVERY_S)
            of_total = f"/{self._total}" if self._total else ""
            print(
                f"{self._label}{self._finished()}{of_total} ({self._counts()})", file=sys.stderr, flush=True
            )

    def _draw_bar(self) -> None:
        layout = "{desc}{bar} {n_fmt}/{total_fmt} [{elapsed}<{remaining}{postfix}]" if self._total else None
        with tqdm(
            total=self._total, initial=self._already, desc=self._label, bar_format=layout, dynamic_ncols=True
        ) as bar:
            stopped = False
            while not stopped:
                stopped = self._stop.wait(_BAR_EVERY_S)
                bar.n = self._finished()
                bar.set_postfix_str(self._counts())
