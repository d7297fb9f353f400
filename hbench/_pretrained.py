"""Loading from the Hugging Face hub or a folder, quietly and with one clear error."""

import atexit
import gc
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from hbench._text import first_line
from hbench.errors import HbenchError, InputError


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause the garbage collector. Importing torch makes a million objects and no garbage."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@cache
def quiet_transformers() -> Any:
    import transformers

    atexit.register(gc.freeze)  # nor need they be walked on the way out
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    logging.getLogger("huggingface_hub").setLevel(logging.ERROR)
    return transformers


@contextmanager
def loading(name: str, key: str) -> Iterator[None]:
    """Turn any failure to load the model `name`, which the setting `key` holds, into one clear error."""
    try:
        yield
    except HbenchError:
        raise
    except Exception as error:  # each file format and each architecture raises its own kind
        cause = first_line(error)
        remedy = f"Set {key} to a hub id or to a folder that holds a model."
        if "trust_remote_code" in str(error):
            cause, remedy = "it needs code of its own", "If you trust it, set model.trust_remote_code=true."
        elif "gated" in cause or "401" in cause or "403" in cause:
            remedy = f"Check {key}. For a gated or private model, accept its terms and export HF_TOKEN."
        elif isinstance(error, MemoryError) or "out of memory" in cause:
            remedy = "Choose a smaller model or model.dtype, or another model.device."
        raise InputError(f"Cannot load {name} ({cause.rstrip('.')}). {remedy}") from None
