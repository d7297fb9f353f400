"""A transformers model in this process. Only `huggingface` and `checkpoint` are imported without torch."""
