"""What holds for any reply. The draws are the same on every run."""

from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bench.suites.extractors import EVALUATORS, REPEATED
from hbench.evaluators.extract import extract_choice, extract_number, extract_text, normalise, parse_number
from tests.evaluators.support import pair

pytestmark = pytest.mark.slow

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)

OPTIONS = ("London", "Paris", "Rome", "Madrid")
PIECES = [*REPEATED, *OPTIONS, *"ABCDEIab0123.,:/-$%\n ", "</think>", " or ", "}", "million", "e9", "^", "²"]
replies = st.lists(st.sampled_from(PIECES) | st.text(max_size=4), max_size=25).map("".join)
prose = st.lists(st.sampled_from(["Option A is far.", "I count 12.", "C is wrong.", "Hmm.\n"]), max_size=6)


@seeded
@given(replies, st.booleans())
def test_any_reply_gets_a_valid_answer_or_none(reply, cut_off):
    letter, fuzzy = extract_choice(reply, OPTIONS, cut_off=cut_off)
    assert letter in ("A", "B", "C", "D") or (letter, fuzzy) == (None, False)
    number = extract_number(reply, cut_off=cut_off)
    assert number is None or extract_number(number) == number
    assert extract_text(reply, cut_off=cut_off) != ""


@seeded
@given(st.lists(replies, min_size=2, max_size=5), replies)
def test_any_options_are_safe(options, reply):
    assert extract_choice(reply, options)[0] in (None, *"ABCDE"[: len(options)])


@seeded
@given(prose, st.sampled_from("ABCD"), st.sampled_from(["{}", "({})", "**{}**", "${}$", "option {}"]))
def test_the_last_stated_letter_wins(before, letter, decoration):
    reply = f"The answer is D. {' '.join(before)} The answer is {decoration.format(letter)}."
    assert extract_choice(reply, OPTIONS) == (letter, False)


@seeded
@given(replies, st.sampled_from("ABCD"))
def test_reasoning_and_run_on_change_nothing(noise, letter):
    noise = noise.replace("</think>", "")
    assert extract_choice(f"<think>{noise}</think>{letter}\n\nQuestion: {noise}", OPTIONS) == (letter, False)
    assert extract_choice(f"<think>{noise}", OPTIONS) == (None, False)


@seeded
@given(st.integers(-(10**12), 10**12), st.sampled_from(["{:,.2f}", "{:.2f}", "{:.4f}"]), prose)
def test_a_number_is_read_by_value(cents, form, before):
    found = extract_number(f"{' '.join(before)} It comes to {form.format(cents / 100)}.")
    assert parse_number(found) == Fraction(cents, 100)


@seeded
@given(st.lists(st.text("abcdefgh", min_size=2, max_size=8), min_size=1, max_size=5))
def test_case_spacing_and_a_full_stop_do_not_matter(words):
    assert normalise(f" The {'  '.join(words).upper()}.") == normalise(" ".join(words))


# Each takes under a second. Quadratic time would take many minutes.
@pytest.mark.timeout(120)
@pytest.mark.parametrize("unit", REPEATED)
def test_a_long_repetitive_reply_is_read(unit):
    noise = "So: " + unit * (200_000 // len(unit))
    for evaluator, gold, options in EVALUATORS.values():
        assert evaluator.score(*pair(noise, gold, options=options)).outcome != "correct"
