"""Bytes to text. A code page is taken only where the text makes sense in it and in no other."""

import codecs
import re
from pathlib import Path

from hbench.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_BYTES = 1 << 18
_NON_ASCII = re.compile(r"[^\x00-\x7f]+")
_WESTERN_LETTERS = frozenset("ÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÐÑÒÓÔÕÖØÙÚÛÜÝÞßàáâãäåæçèéêëìíîïðñòóôõöøùúûüýþÿŒœŠšŽžŸ")
_WESTERN_PUNCTUATION = "€‚„…†‡‰‹›‘’“”•–—™\xa0\xad«»¿¡"
_GBK, _WESTERN = "gb18030", "cp1252"
_NAMES = {_GBK: "GBK", _WESTERN: "Windows-1252"}


def decode(data: bytes, path: Path, encoding: str | None, setting: str | None, notes: list[str]) -> str:
    """Decode a file's bytes. `setting` is the config key that names its encoding, if it has one."""
    remedy = "Save it as UTF-8" + (f", or name its encoding: {setting}=NAME." if setting else ".")
    known = _marked(data) or encoding or _unmarked_utf16(data)
    try:
        return data.decode(known or "utf-8").removeprefix("\ufeff")
    except LookupError:
        raise InputError(f"{setting}={encoding} is no encoding. Write one such as gbk or cp1251.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        column = error.start - data.rfind(b"\n", 0, error.start)
        place = f"{path}, line {line}, column {column}"
        if known:
            raise InputError(f"{place}: this is not {known} text. {remedy}") from None
    sample = _telling_lines(data)
    readings = {} if _mostly_utf8(sample) else _readings(data, sample)
    if len(readings) != 1:
        raise InputError(f"{place}: {_puzzle(sample, readings)} {remedy}")
    ((found, text),) = readings.items()
    notes.append(
        f"{path.name} is not UTF-8 and was read as {_NAMES[found]} ({_excerpt(text)})."
        + (f" If that is wrong, set {setting}." if setting else "")
    )
    return text


def _marked(data: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)


def _unmarked_utf16(data: bytes) -> str | None:
    """Detect UTF-16 without a BOM. Headers are ASCII, so every other byte at the start is zero."""
    even, odd = data[0:8:2], data[1:8:2]
    if odd and all(even) and not any(odd):
        return "utf-16-le"
    return "utf-16-be" if odd and all(odd) and not any(even) else None


def _telling_lines(data: bytes) -> bytes:
    """Whole lines with more than ASCII on them, up to a size that is quick to judge."""
    sample = bytearray()
    for line in re.finditer(rb"[^\r\n]+", data):
        if not line[0].isascii():
            sample += line[0] + b"\n"
            if len(sample) > _SAMPLE_BYTES:
                break
    return bytes(sample)


def _mostly_utf8(sample: bytes) -> bool:
    """Whether this is damaged UTF-8. Legacy text is valid UTF-8 only by chance, and then seldom."""
    odd = "".join(_NON_ASCII.findall(sample.decode(errors="replace")))
    return 2 * odd.count("\ufffd") <= len(odd) and not _is_chinese(sample, whole=True)


def _readings(data: bytes, sample: bytes) -> dict[str, str]:
    readings = {}
    for encoding, plausible in ((_GBK, _is_chinese), (_WESTERN, _is_western)):
        try:
            if plausible(sample):
                readings[encoding] = data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return readings


def _is_chinese(sample: bytes, *, whole: bool = False) -> bool:
    """Whether the text reads as Chinese. `whole` asks that every character be a common one."""
    try:
        text = sample.decode(_GBK)
    except UnicodeDecodeError:
        return False
    odd = "".join(_NON_ASCII.findall(text))
    # GB2312 has signs in rows A1 to A3 and the common characters in B0 to D7.
    rows = odd.encode("gb2312", errors="ignore")[::2]
    characters = [row for row in rows if 0xB0 <= row <= 0xD7]
    common = len(characters) + sum(row <= 0xA3 for row in rows)
    if common < (1 if whole else 0.75) * len(odd):
        return not whole and len(odd) >= 20 and _likeliest(sample) == _GBK  # traditional characters, perhaps
    # Korean syllables are the same bytes as rows B0 to C8, but Korean has spaces between its words.
    if characters and max(characters) <= 0xC8:
        return len(set(odd)) < 12 and not re.search(r"[\u4e00-\u9fff] [\u4e00-\u9fff]", text)
    return True


def _is_western(sample: bytes) -> bool:
    """Whether accented letters come a few at a time within words, and signs stand alone."""
    text = sample.decode(_WESTERN)
    if re.search("[ÂÃ][\xa0-\xbf]|â€", text):  # UTF-8, misread
        return False
    sound = total = 0
    for run in _NON_ASCII.finditer(text):
        core = run[0].strip(_WESTERN_PUNCTUATION)
        neighbours = text[run.start() - 1 : run.start()] + text[run.end() : run.end() + 1]
        letters_beside = sum(letter.isalpha() for letter in neighbours)
        if _WESTERN_LETTERS.issuperset(core):
            fits = len(core) <= 1 or (len(core) <= 3 and letters_beside > 0)
        else:
            fits = len(core) == 1 and (letters_beside < 2 or core in "´·")
        total += len(run[0])
        sound += len(run[0]) * fits
    return sound >= 0.9 * total


def _likeliest(sample: bytes) -> str | None:
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_exclusion=["utf_16", "utf_16_be", "utf_16_le"]).best()
    return best.encoding if best else None


def _puzzle(sample: bytes, readings: dict[str, str]) -> str:
    if readings:
        each = " or ".join(f"{_NAMES[name]} ({_excerpt(text)})" for name, text in readings.items())
        return f"this is not UTF-8, and could be {each}."
    if _mostly_utf8(sample):
        return "this is not UTF-8, although other text in the file is. Retype that character."
    guess = _likeliest(sample)
    hint = f" It may be {guess}." if guess else ""
    return f"this is not UTF-8, and does not read well as GBK or Windows-1252.{hint}"


def _excerpt(text: str) -> str:
    found = _NON_ASCII.search(text)
    at = found.start() if found else 0
    return repr(text[max(at - 8, text.rfind("\n", 0, at) + 1) : at + 12].splitlines()[0])
