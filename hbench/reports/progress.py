"""Progress on standard error. Counting costs the clock nothing; a slow thread does the drawing."""

import sys
import threading
from typing import Self

from msgspec.structs import astuple
from tqdm import tqdm

from hbench.records import Traffic

_BAR_EVERY_S = 0.25
_LINE_EVERY_S = 5.0


class Progress:
    def __init__(self, total: int | None, label: str | None = None, *, already: int = 0) -> None:
        self._total, self._label, self._already = total, f"{label}: " if label else "", already
        self.traffic, self.saved = Traffic(), 0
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

    def _finished(self) -> int:
        # A load run on the tuned path saves nothing until it ends.
        return min(self._already + (self.saved or self.traffic.answered), self._total or sys.maxsize)

    def _counts(self) -> str:
        sent, answered, failed = astuple(self.traffic)
        return f"sent {sent}, in flight {sent - answered}, done {answered}, failed {failed}"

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
