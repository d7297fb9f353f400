"""Sizes well above real use. Past them a file is refused, before it can exhaust the memory."""

LINE_BYTES = 64 << 20  # one line, or one record of a JSON array
FILE_BYTES = 2 << 30  # after unpacking
MEDIA_BYTES = 256 << 20
NESTING = 100
PROMPT_TOKENS = 10_000_000
MOST_REQUESTS = 10_000_000  # in one load step


def in_words(size_bytes: int) -> str:
    return f"{size_bytes >> 30} GiB" if size_bytes >> 30 else f"{size_bytes >> 20} MiB"
