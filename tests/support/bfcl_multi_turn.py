"""BFCL's multi-turn gold calls, as the rows of a results file."""

import inspect
import json
from importlib import import_module

from hbench.agents.bfcl.calls import python_calls
from hbench.agents.bfcl.systems import constants
from tests.support import read_jsonl


def gold_rows(folder, subset):
    name = f"BFCL_v4_multi_turn_{subset}.json"
    for entry, gold in zip(
        read_jsonl(folder / name), read_jsonl(folder / "possible_answer" / name), strict=True
    ):
        turns = [[[_named(entry, text)] for text in turn] for turn in gold["ground_truth"]]
        yield {"id": entry["id"], "result": turns}


def _named(entry, text):
    """The call as a model makes it, which has no positional arguments."""
    [(name, positional, named)] = python_calls(text)
    kinds = (
        getattr(import_module(constants().CLASS_FILE_PATH_MAPPING[k]), k) for k in entry["involved_classes"]
    )
    method = next(getattr(kind, name) for kind in kinds if hasattr(kind, name))
    _, *parameters = inspect.signature(method).parameters
    return {name: json.dumps(dict(zip(parameters, positional, strict=False)) | named)}


def verdict_of(score):
    """A score as the authors' `error_type`: None for a pass."""
    return None if score["outcome"] == "correct" else f"multi_turn:{score['note'].partition(':')[0]}"
