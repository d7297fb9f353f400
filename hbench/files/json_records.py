"""JSON Lines, a JSON array, or objects one after another over several lines."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hbench.errors import InputError
from hbench.files import limits
from hbench.files.rows import Row, WrittenFloat, listed, shown

_SPACE = re.compile("[\\s\ufeff]*")  # files that were joined have a byte-order mark at each seam
_SURROGATE_ESCAPE = re.compile(r"\\u[dD][89a-fA-F]")
_LONE_SURROGATE = re.compile("[\ud800-\udfff]")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values = dict(pairs)
    if len(values) < len(pairs):
        raise KeyError(Counter(key for key, _ in pairs).most_common(1)[0][0])
    return values


_PLAIN = json.JSONDecoder()
_CAREFUL = json.JSONDecoder(
    object_pairs_hook=_without_repeats,
    parse_float=WrittenFloat,
    # Data frames write a missing cell as NaN.
    parse_constant=lambda name: None if name == "NaN" else WrittenFloat(name),
)


class JsonText:
    """A reader of JSON records. `careful` keeps the digits of numbers and refuses repeated keys."""

    def __init__(self, text: str, path: Path, notes: list[str], *, careful: bool) -> None:
        self._text = text if "\n" in text else text.replace("\r", "\n")
        self._path, self._notes = path, notes
        self._decoder = _CAREFUL if careful else _PLAIN
        self._at = self._counted_to = 0
        self._line = 1
        self._mended: list[int] = []

    def document(self) -> Any:
        if not self._peek():
            raise self._error("the file is empty. Write a JSON value in it, or remove it.")
        value = self._value(most_characters=limits.FILE_BYTES)
        if self._peek():
            raise self._error("not valid JSON (there is more after the first value). Remove the rest.")
        self._note_mended()
        return value

    def rows(self) -> list[Row]:
        rows: list[Row] = []
        while start := self._peek():
            rows.extend(self._elements() if start == "[" else [self._row()])
        if len(rows) > 1 and rows[0].line == rows[-1].line:
            for number, row in enumerate(rows, 1):
                row.line, row.unit = number, "record"
        self._note_mended()
        return rows

    def _elements(self) -> Iterator[Row]:
        self._at += 1
        while self._peek() != "]":
            yield self._row()
            if self._peek() == ",":
                self._at += 1
            elif self._peek() != "]":
                raise self._error("not valid JSON (a comma or the closing ] is missing). Correct that line.")
        self._at += 1

    def _row(self) -> Row:
        line = self._line_here()
        row = Row(self._value(most_characters=limits.LINE_BYTES), self._path, line)
        if not isinstance(row.values, dict):
            raise row.error(f"{shown(row.values)} is not a JSON object. Write one object for each row.")
        return row

    def _value(self, most_characters: int) -> Any:
        text, start = self._text, self._at
        too_deep = f"nested more than {limits.NESTING} levels deep, which is the limit. Flatten it."
        try:
            value, end = self._decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            raise self._syntax_error(error) from None
        except RecursionError:
            raise self._error(too_deep) from None
        except KeyError as error:
            raise self._error(f"the key {shown(error.args[0])} is there twice. Keep one.") from None
        except ValueError:
            raise self._error("a number has too many digits. Write it in quotes.") from None
        if end - start > most_characters:
            raise self._error(f"over the limit of {limits.in_words(most_characters)} a record. Shorten it.")
        brackets = text.count("[", start, end) + text.count("{", start, end)
        if brackets > limits.NESTING and _deeper_than(value, limits.NESTING):
            raise self._error(too_deep)
        if _SURROGATE_ESCAPE.search(text, start, end) and (whole := _mended(value)) != value:
            self._mended.append(self._line_here())
            value = whole
        self._at = end
        return value

    def _peek(self) -> str:
        """The next character that is not space; empty at the end."""
        space = _SPACE.match(self._text, self._at)
        self._at = space.end() if space else self._at
        return self._text[self._at : self._at + 1]

    def _line_here(self) -> int:
        self._line += self._text.count("\n", self._counted_to, self._at)
        self._counted_to = self._at
        return self._line

    def _error(self, problem: str) -> InputError:
        column = self._at - self._text.rfind("\n", 0, self._at)
        return InputError(f"{self._path}, line {self._line_here()}, column {column}: {problem}")

    def _syntax_error(self, error: json.JSONDecodeError) -> InputError:
        read = self._text[self._at : error.pos].rstrip()
        # A record that lacks its end is noticed on the next line, but the fault is on its own.
        if "\n" not in read and read[1:] and error.lineno > self._line_here():
            self._at += len(read)
            return self._error("not valid JSON (the record stops short). Correct that line.")
        self._at = error.pos
        cause = error.msg.removesuffix(" at").removesuffix(" starting")
        return self._error(f"not valid JSON ({cause[0].lower()}{cause[1:]}). Correct that line.")

    def _note_mended(self) -> None:
        if self._mended:
            self._notes.append(
                f"{self._path.name} has half of a character (a lone surrogate) on line "
                f"{listed(self._mended, 5)}, which was read as U+FFFD."
            )


def _deeper_than(value: Any, levels: int) -> bool:
    level = [value]
    for _ in range(levels + 1):
        containers = [item for item in level if isinstance(item, dict | list)]
        if not containers:
            return False
        level = [each for item in containers for each in (item.values() if isinstance(item, dict) else item)]
    return True


def _mended(value: Any) -> Any:
    """The value without lone surrogates, which can be neither sent nor saved."""
    if isinstance(value, dict):
        return {_mended(key): _mended(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_mended(item) for item in value]
    return _LONE_SURROGATE.sub("\ufffd", value) if isinstance(value, str) else value
