from fractions import Fraction

import pytest

from hbench.evaluators.extract import extract_number, last_boxed, parse_number

READINGS = {
    "29": [
        "29",
        "$29.00",
        "29.",
        "+29",
        "029",
        "２９",
        "29%",
        "29 dollars",
        "**29**",
        "29kg",
        "twenty-nine",
        "二十九",
    ],
    "-5": ["-5", "−5", "The answer is -5.", "It falls to -$5.", "$-5", "negative 5", "x = -5", "答案是负5"],
    "5": ["10-5", "- 5", "The area is 5 m^2.", "The area is 5 m².", "5 moles of CO2", "So x_1 is 5", "5°C"],
    "1234567.5": ["1,234,567.50", r"\boxed{1{,}234{,}567.5}", r"1,\!234,\!567.5", "Answer: 1 234 567.5"],
    "100000": ["1e5", "1 × 10^5", r"$1 \times 10^{5}$", "10⁵", "1,00,000", "100 thousand", "10万", "十万"],
    "0.5": [".5", "1/2", r"\frac{1}{2}", r"\boxed{\dfrac12}", "½", "50e-2", "The answer is 0.5 or 50%."],
    "1.5": ["1 1/2", "1½", r"\boxed{1\frac{1}{2}}", "The answer is 1.5."],
    "1/3": ["2/6", r"The answer is $\frac{1}{3}$."],
    "-0.25": [r"\boxed{-\frac{1}{4}}", r"\frac{-1}{4}", "-.25"],
    "305": ["three hundred and five", "答案是三百零五"],
    "3": ["The numbers are 1,2,3", "There are three apples.", "1. Add them.\n2. That makes 3."],
    "18": [
        "She sells 9 eggs at $2 each, so she makes $18.",
        "9 * 2 = <<9*2=18>>18\n#### 18",
        "9 * 2 = 18\nA: 18",
        "#### 1. Eggs\nShe has 9.\n#### 2. Money\nShe makes 18.",
        "The answer is 18 dollars for 9 eggs.",
        "The answer is 9 * 2 = 18.",
        "The answer is 18 (9 * 2 = 18, in 1 day).",
        "The answer is 18, since 20 - 18 = 2.",
        "The answer is approximately $18.",
        "The answer is eighteen.",
        "**Final answer:**\n\n\\[ 18 \\]\n\nChecked in 2 ways.",
        r"So she makes \boxed{\$18} in 1 day.",
        r"\boxed{18 \text{ dollars}}",
        r"\boxed{x = 18}",
        r"\boxed{18^\circ}",
        r"Put it in \boxed{}: it is 18.",
        r"\boxed{16}. Wait, that is wrong. \boxed{18}",
        "The answer is 16. No, the answer is 18.",
        '{"steps": 2, "answer": 18, "confidence": 0.9}',
        "<answer>18</answer> after 3 tries",
        "She makes **$18** from 9 eggs.",
        "She makes 18 dollars (9 eggs at 2 each).",
        "18\n\nShe sells 9 eggs at 2 each.",
        "18, because she sells 9 eggs.",
        "18. She sells 9 eggs at 2 each.",
        "Answer: 16 - 7 = 9 eggs.\n9 * 2 = 18 dollars.",
        "Answer: 16 eggs are laid each day. 16 - 7 = 9 are sold. 9 * 2 = 18.",
        "Answer: Janet has 16 eggs. She makes 18.",
        "A: 16 eggs less 7 leaves 9, which bring in 18.",
        "She makes $18.\n\nLet me know if you need one more example!",
        "<think>It is 16.</think>It is 18.",
        "The answer is 18.\n\nQuestion: Tom has 3 cats.\nThe answer is 3.",
        "She makes 18.\nQ: Tom has 3 cats.\nA: 3",
        "The answer is 16. Wait, actually it's 18.",
        "We cannot have half an egg, so 18.",
        "I'm not sure, but it is 18.",
        "She has 18 left out of 20.",
        "Final answer: she makes $18.\n\nCheck: 18 / 2 = 9.",
        "所以她每天赚18元。",
        "答：她每天赚18元。",
        "答案是18，因为有9个。",
        "She makes $18 from 9 eggs.",
        "She will have 18 dollars left after 3 weeks.",
        "He needs 18 boxes to pack all 144 apples.",
        "9 * 2 = 18 dollars in 1 day.",
        "It is 18, not 16.",
        "The answer is 18 hours, or 1,080 minutes.",
        "He arrives at 18:00.",
        r"So it is $\boxed 18$ for all 9.",
        "She has 18 because 20 less 2 is left.",
        "The result is 18.\nConfidence: 95%",
        "Answer: She makes $18.\n\nLet me know if you have 2 more questions!",
        "答：9个鸡蛋可以卖18元。",
        r"\boxed{\displaystyle \boldsymbol{18}\quad\text{dollars}}",
        "<|begin_of_box|>18<|end_of_box|> for all 9",
    ],
    "15000": [
        "答案是一万五",
        "答案是1万5千",
        "1万5000元",
        "The answer is $15k.",
        "The total is 15 000 euros.",
    ],
    "2.5": [
        "The answer is two and a half.",
        "It takes 2 and a half hours.",
        "two point five",
        "答案是二点五",
    ],
    "2/3": ["The answer is two thirds.", "答案是三分之二"],
    "20": ["答案是百分之二十"],
    "-7": ["答案是负七", "The answer is negative seven.", "The answer is minus 7.", "x = - 7", "零下7度"],
    None: [
        *[
            "",
            "No idea.",
            "I can't answer this one.",
            "I cannot solve problem 3.",
            "1/0",
            "9" * 5000,
            "1e999",
        ],
        *["The answer is 18 or 20.", "It is either 18 or 20.", "答案是18或20", "<think>So 18, but"],
        *[r"\boxed{2\sqrt{3}}", r"\boxed{3, 4}", r"\boxed{2\pi}", "H2O"],
        *[r"The answer is 2\sqrt{3}.", "It is 4π.", "So it is √2."],
        *["The answer is 10:30 AM.", "2020-01-05", "It is version 1.2.3."],
        *["The answer is 5 (or 6).", "The answer is 5 days or 6 days."],
        *["The answer is 10-12.", "The answer is between 10 and 12.", "The answer is 10 to 12 days."],
    ],
}


@pytest.mark.parametrize(
    ("reply", "number"),
    [pytest.param(reply, number, id=reply[:60]) for number, replies in READINGS.items() for reply in replies],
)
def test_reads_the_number(reply, number):
    assert extract_number(reply) == number


@pytest.mark.parametrize(
    ("question", "reply", "number"),
    [
        ("How long do 100 pages take?", "He reads 100 pages in 5 days.", "5"),
        ("How many pages does he read in five days?", "He reads 100 pages in 5 days.", "100"),
        ("买5个要多少钱？", "答：他需要20元才能买5个。", "20"),
        ("What is left of 10 after eating 5?", "So 10 - 5 = 5 are left of 10.", "5"),
        ("Is it 3 or 4?", "The answer is 3, which is 1 less.", "3"),
    ],
)
def test_passes_over_numbers_that_repeat_the_question(question, reply, number):
    assert extract_number(reply, question=question) == number


@pytest.mark.parametrize(
    ("reply", "number"),
    [
        ("She sells 9 eggs, so 9 * 2 = 18", None),
        (r"So it is \boxed{18", None),
        ("1.\nFirst she", None),
        ("Answer: 16 - 3 - 4", None),
        ("The answer is 18. To check, 9 *", "18"),
        (r"\boxed{18} and 20 more", "18"),
        (" 18\nThe next", "18"),
        ("She makes 18.\n\nQuestion: Tom has 3", "18"),
    ],
)
def test_a_cut_off_reply_counts_only_if_it_was_explicit(reply, number):
    assert extract_number(reply, cut_off=True) == number


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *[
            ("1,000", 1000),
            ("025", 25),
            (" $7.50 ", Fraction(15, 2)),
            ("-3/4", Fraction(-3, 4)),
            ("1e-07", Fraction(1, 10**7)),
        ],
        *[(text, None) for text in ("", "1,2", "3 apples", "1.2.3", "2020-01-02", "4:30", "nan", "1/0")],
    ],
)
def test_parses_only_a_whole_number_text(text, value):
    assert parse_number(text) == value


@pytest.mark.parametrize(
    ("text", "content"),
    [
        (r"\boxed{[2,5)}", "[2,5)"),
        (r"\boxed{\frac{1}{\sqrt{2}}} done", r"\frac{1}{\sqrt{2}}"),
        (r"\boxed{\{1, 2\}}", r"\{1, 2\}"),
        (r"\boxed{\left\{ x \right.}", r"\left\{ x \right."),
        (r"\boxed{\boxed{3}}", "3"),
        (r"\boxed{1} then \fbox{2} then \boxed{ } then \boxed{3", "2"),
        ("no box {here}", None),
    ],
)
def test_finds_the_last_complete_box(text, content):
    assert last_boxed(text) == content
