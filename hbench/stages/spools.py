"""Replies that a stopped load run had received and not yet read."""

import sys
from collections.abc import Iterator
from glob import escape
from pathlib import Path

from hbench.load.clocked import parse_spool
from hbench.load.spool import remove_spool
from hbench.models import ApiModel, Model
from hbench.records import Entry, Prediction
from hbench.store import RunFolder
from hbench.store.jsonl import encode_line, write_atomically


def recover(folder: RunFolder, entry: Entry, model: Model) -> None:
    """Save the replies that are still in a spool, because the run was stopped before it had read them."""
    path = folder.predictions_path(entry)
    spools = sorted(path.parent.glob(f"{escape(path.stem)}.spool-*[0-9]"))
    if spools and isinstance(model, ApiModel):
        print(f"Reading the replies that {entry.model} had already given.", file=sys.stderr)
        write_atomically(path, map(encode_line, _merged(folder, entry, model, spools)))
        for spool in spools:
            remove_spool(spool)


def _merged(folder: RunFolder, entry: Entry, model: ApiModel, spools: list[Path]) -> Iterator[Prediction]:
    saved = set()
    for prediction in folder.predictions(entry):
        saved.add(prediction.key)
        yield prediction
    for spool in spools:
        yield from (prediction for prediction in parse_spool(model, spool) if prediction.key not in saved)
