"""Token counts for a served model, without importing transformers."""

from hbench.files.tokenizer import load_tokenizer


def count_tokens(tokenizer: str, text: str) -> int:
    return len(load_tokenizer(tokenizer).encode(text, add_special_tokens=False))
