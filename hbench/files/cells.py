"""A workbook's cell as the text that it shows."""

import datetime
import re
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from typing import Any

from openpyxl.cell.rich_text import CellRichText
from openpyxl.utils.escape import unescape

from hbench._text import well_formed
from hbench.files.rows import Doubtful

_RETYPE = "Format the column as Text and type it again."
_FORMAT_PART = re.compile(
    r'"(?P<quoted>[^"]*)"|\\(?P<escaped>.)|\[\$(?P<currency>[^]-]*)[^]]*]|(?P<look>[_*].|\[\w+])'
    r"|(?P<code>General|@|[#0?.,/]+(?:E[-+]0+)?)|(?P<other>.)",
    re.IGNORECASE,
)
_DIGITS = re.compile(r"(?P<whole>[#0?,]*[#0?])?(?:\.(?P<fraction>[#0?]*))?|General|@|.*E.*", re.IGNORECASE)
_FRACTION = re.compile(r"(?P<mixed>[#0?]+\\? )?[#?0]+/(?:[#?]+|(?P<bottom>[1-9]\d*))")
_SCRIPTS = {
    "superscript": ("^", str.maketrans("0123456789+-−", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻⁻")),
    "subscript": ("_", str.maketrans("0123456789+-−", "₀₁₂₃₄₅₆₇₈₉₊₋₋")),
}
_READS_THE_SAME = re.compile(r"\s*(st|nd|rd|th|TM|[^\w\s+−-]?)\s*")  # as in 1st and ®


def cell_text(cell: Any, source: Any) -> str:
    """`source` is the same cell, with its formula in place of its result."""
    value = cell.value
    if value is None:
        if source.data_type == "f" and cell.data_type not in ("s", "str"):
            problem = "a formula with no saved result. Open and save the workbook, or store it as text."
            return Doubtful.because(str(source.value), problem)
        return ""
    if cell.data_type == "e":
        return Doubtful.because(value, f"the spreadsheet error {value}. Correct the cell.")
    if isinstance(value, CellRichText):
        value = "".join(map(_styled, value))
    if isinstance(value, str):
        return well_formed(unescape(value)).replace("\r\n", "\n")
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return _number(value, cell.number_format)
    return _moment(value, cell.number_format)


def _styled(run: Any) -> str:
    """A raised 3 after 10 must not make 103."""
    text, script = str(run), getattr(getattr(run, "font", None), "vertAlign", None)
    if script not in _SCRIPTS or _READS_THE_SAME.fullmatch(text):
        return text
    sign, characters = _SCRIPTS[script]
    if re.fullmatch(r"[0-9+−\s-]+", text):
        return text.translate(characters)
    return f"{sign}{text}" if len(text) == 1 else f"{sign}({text})"


def _number(value: float, number_format: str) -> str:
    """With the zeros, signs and units that the cell shows, but never rounded or grouped."""
    number = Decimal(value if isinstance(value, int) else f"{value:.15g}")
    if fraction := _FRACTION.fullmatch(number_format):
        return _as_fraction(value, bool(fraction["mixed"]), int(fraction["bottom"] or 0)) or f"{number:f}"
    before, code, after, percents = _parts(number_format)
    if not (shape := _DIGITS.fullmatch(code)) or not code:
        problem = f"the number {number:f}, which its format {number_format} shows as something else."
        return Doubtful.because(f"{number:f}", f"{problem} {_RETYPE}")
    whole, _, decimals = f"{abs(number * 100**percents).normalize():f}".partition(".")
    whole = whole.zfill((shape["whole"] or "").count("0"))
    decimals = decimals.ljust((shape["fraction"] or "").count("0"), "0")
    return f"{'-' * (number < 0)}{before}{whole}{'.' * bool(decimals)}{decimals}{after}".strip()


@lru_cache(maxsize=256)
def _parts(number_format: str) -> tuple[str, str, str, int]:
    """The text before the digits, their code (empty unless there is just one), the text after, and its %s."""
    texts, codes, percents = [""], [], 0
    for part in _FORMAT_PART.finditer(number_format):
        if part["other"] == ";":  # the rest is how negative numbers and zero look
            break
        if part["other"] == "[":  # a condition
            return "", "", "", 0
        if part["code"]:
            codes.append(part["code"])
            texts.append("")
        elif not part["look"]:
            texts[-1] += part[part.lastgroup or 0]
            percents += part["other"] == "%"
    return texts[0], codes[0] if len(codes) == 1 else "", texts[-1], percents


def _as_fraction(value: float, mixed: bool, bottom: int) -> str | None:
    """None where the fraction that is shown is rounded."""
    bottom = bottom or Fraction(value).limit_denominator(9999).denominator
    top = round(abs(value) * bottom)
    if abs(top / bottom - abs(value)) > 1e-14 * abs(value):
        return None
    whole, top = divmod(top, bottom) if mixed else (0, top)
    parts = [str(whole)] * bool(whole or not top) + [f"{top}/{bottom}"] * bool(top)
    return "-" * (value < 0) + " ".join(parts)


def _moment(value: Any, number_format: str) -> str:
    shape = number_format.lower().replace("\\", "")
    if isinstance(value, datetime.datetime) and "h" not in shape and value.time() == datetime.time():
        value = value.date()
    if shape.startswith("yyyy-mm-dd"):
        return str(value)
    if isinstance(value, datetime.time) and shape in ("h:mm", "hh:mm", "h:mm:ss", "hh:mm:ss"):
        text = value.strftime("%H:%M:%S" if "s" in shape or value.second else "%H:%M")
        return text if shape.startswith("hh") else text.removeprefix("0")
    # Excel makes a date of 1/2 or 3-4 as it is typed, and shows a date differently in each country.
    return Doubtful.because(str(value), f"stored as the date or time {value}, not as it was typed. {_RETYPE}")
