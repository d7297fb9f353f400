"""Each of the extractors' patterns has examples in the comment above it, and they are true."""

import importlib
import inspect
import re

import pytest

MODULES = [
    "maths",
    *(f"extract.{name}" for name in ("boxes", "choices", "code", "formulas", "numbers", "text")),
]


@pytest.mark.parametrize("name", MODULES)
def test_each_pattern_does_what_its_examples_say(name):
    module = importlib.import_module(f"hbench.evaluators.{name}")
    source = inspect.getsource(module)
    patterns = re.findall(r"^((?:#.*\n)*)(\w+) = re\.compile", source, re.MULTILINE)
    assert patterns
    untrue = []
    for comment, pattern in patterns:
        # A pattern that is used in one way only is tried in that way.
        uses = set(re.findall(rf"\b{pattern}\.(\w+)\(", source))
        find = getattr(
            getattr(module, pattern), uses.pop() if uses in ({"match"}, {"fullmatch"}) else "search"
        )
        sides = re.split(r";\s[# ]*not (?=`)", comment.replace("⏎", "\n"))
        assert "`" in sides[0], f"{pattern} has no example"
        for side, is_found in zip(sides, (True, False), strict=False):
            for example in re.findall(r"`([^`]+)`", side):
                found = find(example)
                if bool(found and found.end()) != is_found:
                    untrue.append((pattern, example))
    assert untrue == []
