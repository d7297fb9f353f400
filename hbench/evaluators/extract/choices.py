import re
from collections.abc import Sequence
from string import ascii_uppercase

from hbench.evaluators.extract.markers import answer_part


def extract_choice(
    reply: str, options: Sequence[str], *, cut_off: bool = False, fuzzy: bool = True
) -> tuple[str | None, bool]:
    """The chosen option's letter, or None; and whether it was only the nearest by edit distance."""
    text, letters = answer_part(reply), ascii_uppercase[: len(options)]
    found = re.findall(rf"(?:^|(?i:answer)(?: is|:)\s*)\(?([{letters}])\b", text)
    if found:
        return found[-1], False
    named = [
        letter for letter, option in zip(letters, options, strict=True) if option.lower() == text.lower()
    ]
    return (named[0] if len(named) == 1 else None), False
