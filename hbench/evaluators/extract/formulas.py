"""Answers that are a formula."""

import re

from hbench.evaluators.extract.numbers import extract_number
from hbench.evaluators.extract.text import (
    WINDOW,
    Statement,
    answer_part,
    declines,
    extract_text,
    first_sentence,
    follows_final_label,
    last_sentences,
    statements,
)

# `$x$`, `\[ x \]`; not `$5 and $6`
_SPAN = re.compile(r"\$\$(.+?)\$\$|(?<!\\)\$((?:\\.|[^$\\])+)\$(?!\d)|\\\((.+?)\\\)|\\\[(.+?)\\\]", re.DOTALL)
# `\text{ cm}`, `\alpha`, `sin`; not `apples`
_NOT_PROSE = re.compile(
    r"\\(?:text\w*|mbox|begin|end)\{[^{}]*\}|\\[a-zA-Z]+|\b(?:sqrt|sin|cos|tan|log|exp|pi)\b"
)
# `apples`, `x is 2`; not `2xy`
_PROSE = re.compile(r"[^\W\d_]{3}|\b(?:is|or|so|it|to|of|in|no)\b|[\u4e00-\u9fff]", re.IGNORECASE)
# ` and `, `, `; not ` when `
_ANOTHER_SPAN = re.compile(r",? (?:and|or) |, ")
# What joins a result to its condition: ` when `, `, attained at `; not ` and `
_CONDITION = re.compile(r",? (?:\w+ ){0,2}(?:when|where|for|at|if) (?:the |all )?")
_SIGNS = str.maketrans({"π": r"\pi ", "∞": r"\infty ", "×": r"\times ", "±": r"\pm ", "²": "^2", "³": "^3"})
# `√3`, `sqrt(8)`; not `\sqrt{8}`
_ROOT = re.compile(r"(?:√|(?<!\\)sqrt)(?:\(([^()]{1,40})\)|(\d+|[a-z]\b))")


def extract_formula(reply: str, *, cut_off: bool = False) -> str | None:
    """The reply's answer, as LaTeX."""
    return ", ".join(extract_formulas(reply, cut_off=cut_off)) or None


def extract_formulas(reply: str, *, cut_off: bool = False, question: str = "") -> list[str]:
    """The reply's answer, or each that it boxes side by side: two roots, or a hedge."""
    text, cut_off = answer_part(reply, cut_off, question)
    said = statements(text)
    for statement in said:
        if statement.boxed:
            return list(dict.fromkeys(map(as_latex, [*statement.rivals, statement.text])))
        if follows_final_label(text, statement) and _opening(statement.text):
            break  # it outranks the boxed steps before it
    return [formula] if (formula := _unboxed(text, said, cut_off)) else []


def _unboxed(text: str, said: list[Statement], cut_off: bool) -> str | None:
    for statement in said:
        if formula := _opening(statement.text):
            return as_latex(formula)
    if cut_off or declines(text):
        return extract_number(text, cut_off=cut_off)
    if len(text) <= WINDOW and "\n" not in text and _is_formula(text):
        return as_latex(text)
    tail = text[-4 * WINDOW :]
    spans = list(_SPAN.finditer(tail))
    if spans and not re.search(r"\d", tail[spans[-1].end() :]):
        stated = len(spans) > 1 and tail.endswith((" is ", " are ", " equals "), 0, spans[-2].start())
        qualified = stated and _CONDITION.fullmatch(tail, spans[-2].end(), spans[-1].start())
        return as_latex(_content(spans[-2 if qualified else -1]))
    for sentence in last_sentences(text)[:1]:
        ending = re.split(r"\b(?:is|are|equals|get)\b|[是为為]", sentence)[-1]
        if _is_formula(ending) and ending != sentence:
            return as_latex(ending)
    words = extract_text(text)
    return extract_number(text) or (words if words and len(words.split()) <= 2 else None)


def as_latex(formula: str) -> str:
    """A formula without its delimiters, and with Unicode signs as commands."""
    formula = formula.replace("*!", "*").replace("$!", "$").strip().strip("*。").removesuffix(".").strip("* ")
    if len(formula) <= 4 * WINDOW and (span := _SPAN.fullmatch(formula)):
        formula = _content(span)
    formula = _ROOT.sub(lambda root: f"\\sqrt{{{root[1] or root[2]}}}", formula.translate(_SIGNS))
    return re.sub(r"(?<![\\a-zA-Z])pi\b", r"\\pi", formula).strip()


def _opening(said: str) -> str | None:
    spans, at = [], 0
    while span := _SPAN.match(said, at):
        spans.append(_content(span))
        joint = _ANOTHER_SPAN.match(said, span.end())
        if joint is None:
            break
        at = joint.end()
    sentence = first_sentence(said)
    return ", ".join(spans) or (sentence if _is_formula(sentence) else None)


def _content(span: re.Match[str]) -> str:
    return next(filter(None, span.groups())).strip().rstrip(".,")


def _is_formula(text: str) -> bool:
    return any(map(str.isalnum, text)) and not _PROSE.search(_NOT_PROSE.sub(" ", text))
