"""Tokenizers for served models and generated prompts, without importing transformers."""

from functools import cache
from pathlib import Path
from typing import Any

from hbench._text import first_line
from hbench.errors import InputError


@cache
def load_tokenizer(name: str) -> Any:
    """The `tokenizers.Tokenizer` in a file, a folder or a hub repository."""
    from tokenizers import Tokenizer

    path = Path(name).expanduser()
    try:
        if not path.exists():
            from huggingface_hub import hf_hub_download

            path = Path(hf_hub_download(name, "tokenizer.json"))
        tokenizer = Tokenizer.from_file(str(path / "tokenizer.json" if path.is_dir() else path))
    except Exception as error:
        cause = first_line(error)
        raise InputError(
            f"Cannot load the tokenizer {name!r}: {cause} "
            "Set model.tokenizer to a hub id or a folder that has a tokenizer.json."
        ) from None
    tokenizer.no_truncation()
    tokenizer.no_padding()
    return tokenizer


def count_tokens(name: str, text: str) -> int:
    return len(load_tokenizer(name).encode(text, add_special_tokens=False))
