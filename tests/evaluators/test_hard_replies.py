"""Kinds of reply that invite a wrong score, each across the evaluators that it concerns."""

import pytest

from hbench.evaluators import Auto, Choice, CodeTests, Contains, ExactMatch, Math, Number, Regex
from tests.evaluators.support import outcome, pair

GASES = ("tin", "salt", "argon")
FRUIT = ("白菜", "洋蔥", "香蕉")
# An evaluator, a wrong answer, the right one, and the options.
KINDS = [
    (Number(), "56", "63", ()),
    (Math(), "56", "63", ()),
    (Choice(), "B", "C", GASES),
    (ExactMatch(), "Rome", "Paris", ()),
    (Auto(), "no", "yes", ()),
]


def outcomes(template, kinds=KINDS, **details):
    """Each evaluator's outcome. [x] is a boxed wrong answer, [y] the right one, and <y> that unboxed."""
    found = set()
    for evaluator, wrong, right, options in kinds:
        reply = template.replace("[x]", r"\boxed{<x>}").replace("[y]", r"\boxed{<y>}")
        reply = reply.replace("<x>", wrong).replace("<y>", right)
        found.add(outcome(evaluator, reply, right, options=options, **details))
    return found


@pytest.mark.parametrize(
    "reply",
    [
        *["[x] or [y]", "[y] or [x]", "[x], [y]", "[x] and [y]", "[x] [y]", "[x]/[y]", "[x]\n\n[y]"],
        *["The answer is either $[x]$ or $[y]$.", r"\([x]\) (or possibly \([y]\))", "**[x]** or **[y]**"],
        *[r"$$[x] \quad \text{or} \quad [y]$$", "\\[\n[x]\n\\]\nor\n\\[\n[y]\n\\]", "[x], [y] or [y]"],
        *["答案是[x]或[y]。", "答案是[x]，也可能是[y]。", "是[x]還是[y]", "[x] units or [y] units"],
        "It could be [x], but it might also be [y].",
        "The answer is [x]. Alternatively, the answer is [y].",
        "The answer is [x]. Or, if the ends count, [y].",
        "[x] if the ends count, and [y] if they do not.",
        "If the ends count, [x]; otherwise [y].",
        "If the ends count, [x], but if they do not, [y].",
        "The answer is [x], though [y] is also possible.",
        "So the final answer is [x] or [y], depending on the reading.",
        "Final answer: [x] or maybe [y]",
        "[x] or equally [y]",
    ],
)
def test_a_hedge_over_boxes_is_unparsed(reply):
    assert outcomes(reply) == {"unparsed"}


@pytest.mark.parametrize("reply", ["The answer is [y] or <x>.", "It is <x> or $[y]$.", "[y] (or maybe <x>)"])
def test_a_rival_needs_no_box(reply):
    assert outcomes(reply, KINDS[:3]) == {"unparsed"}


@pytest.mark.parametrize(
    "reply",
    [
        *["[y] or [y]", "[y]\n\n[y]", "[x], or rather [y]", "[x]. Wait, no: [y]", "[x]。不对，应该是[y]"],
        *["The answer is [y], not [x].", "It is not [x] but [y].", "[x]\n\n**Final Answer**\n[y]"],
        "First I get [x], and so the result is [y].",
        "Step 1 gives [x]. If we go on from there, we reach [y].",
        "Step 1: [x]\nStep 2: [y]",
        "It is [x] or [y]. The first fails the check, so the answer is [y].",
        "I had [x], but that was a mistake. It must be [y].",
        "We have [x] red or blue ones, which makes [y].",
        "The first part is [x].\n\nFinal answer: $<y>$",
    ],
)
def test_a_final_box_outranks_earlier_ones(reply):
    assert outcomes(reply, KINDS[:3]) == {"correct"}


@pytest.mark.parametrize(
    ("evaluator", "reply", "gold", "expected"),
    [
        (Number(), r"\boxed{0.5} or \boxed{\frac12}", "0.5", "correct"),
        (Number(), r"\boxed{0.5} or \boxed{50\%}", "50", "correct"),
        (Number(), r"\boxed{50} or \boxed{5000}", "5000", "unparsed"),
        (Number(), "$$\\boxed{a = 3}$$\n$$\\boxed{a + b = 7}$$", "7", "correct"),
        (Math(), r"\boxed{\sqrt8} or \boxed{2\sqrt2}", r"2\sqrt{2}", "correct"),
        (Math(), r"$x = \boxed{2}$ or $x = \boxed{-3}$", "-3, 2", "correct"),
        (Math(), r"$x = \boxed{2}$ or $x = \boxed{-2}$", r"\pm 2", "correct"),
        (Math(), r"$x = \boxed{2}$ or $x = \boxed{4}$", "-3, 2", "wrong"),
        (Math(), r"\boxed{(2,1)} or \boxed{(1,2)}", "(1,2)", "unparsed"),
        (Math(), r"\boxed{12} or \boxed{1000}", "1,000", "unparsed"),
    ],
)
def test_boxes_are_compared_by_value(evaluator, reply, gold, expected):
    assert outcome(evaluator, reply, gold) == expected


EXTRACTING = [
    *KINDS,
    (Contains(), "Rome", "Paris", ()),
    (Regex(pattern=r"is \W*(?:boxed.)?(\w+)"), "8", "7", ()),
]


@pytest.mark.parametrize(
    "reply",
    [
        "so the answer is <y>. Wait, but let me re-check, maybe it is <x>",
        "so the answer is <x>. Wait, maybe the answer is <y>. Then",
        "The answer is <y>. Hmm, is the answer <y>? So the answer is <y>. Now",
        *[
            f"The answer is {answer}{doubt}"
            for answer in ("<y>", "[y]")
            for doubt in (
                *[". Wait", "\n\nWait, the", ". But the question says", ". However, if we", ", but wait"],
                *[". Let me double-check: the", ". Let's verify. First", ". Hold on", ". Actually, the"],
                *["... or is it", ". Alternatively, one", ". I'm not sure that", ". It could also be"],
                *[
                    ". Is that right? The",
                    ". Let me reconsider",
                    "。等等，我再",
                    "。讓我重新檢查",
                    ". No, the",
                ],
                *[
                    ". That doesn't seem right",
                    ". Let me think again",
                    ". Unless the",
                    ". Let's see if",
                    ", but I",
                    ". Oh no, I",
                    ". I need to verify",
                ],
            )
        ],
    ],
)
def test_a_cut_off_reply_that_doubts_its_answer_is_truncated(reply):
    assert outcomes(reply, EXTRACTING, cut_off=True) == {"truncated"}


@pytest.mark.parametrize(
    "reply",
    [
        "The answer is <y>. This follows because they wait for the",
        "Hmm, let me check. Wait, I see. The answer is <y>. To see why, the",
        "The answer is [x]. Wait, that was wrong. So the answer is [y]. The reason",
    ],
)
def test_a_cut_off_reply_that_only_explains_still_counts(reply):
    assert outcomes(reply, EXTRACTING[:-1], cut_off=True) == {"correct"}


def test_a_doubt_in_a_finished_reply_does_not_undo_its_answer():
    assert outcomes("The answer is <y>. Wait, let me re-check. That holds.", EXTRACTING) == {"correct"}


def test_a_cut_off_draft_of_a_program_is_truncated():
    sample, prediction = pair("```python\ndef f():\n    return 1\n```\nWait, maybe it", "", cut_off=True)
    sample = sample.replace(fields={"test": "assert f() == 1"})
    assert CodeTests().score(sample, prediction).outcome == "truncated"


BUS = "A bus has 40 seats and 13 are taken. How many are free?"


@pytest.mark.parametrize(
    "reply",
    [
        "Here is the problem again:\nQuestion: how many are free?\nSo [y].",
        "Given: 40 seats, 13 taken.\nQuestion: the number of free seats.\n[y]",
        "The bus has 40 seats, with 13 taken.\nQuestion: How many seats are free?\nAnswer: <y>",
        "The bus has 40 seats, with 13 taken.\n\nQ: what is left over?\nThe answer is <y>.",
        "The bus has 40 seats, with 13 taken.\nQuestion: How many are free? The answer is <y>.",
        f"Let me restate it.\nProblem: {BUS}\nQuestion: free seats.\nThe answer is <y>.",
        f"Sure!\nQuestion: {BUS}\n<y>",
        f"Question: {BUS}\nAnswer: <y>",
        "已知：40个座位。\n问题：还剩几个？\n答案是<y>",
        "Restating:\nQuestion: how many are free?\n[y]\n\nQuestion: Tom has 3 cats. How many legs?\n[x]",
        # These have answered before they run on.
        f"The answer is <y>.\nQuestion: {BUS}\nThe answer is <x>.",
        f"<y>\n\nQuestion: {BUS}\nAnswer: <x>",
        "Given all that, the answer is <y>.\nQuestion: How many are taken?\n[x]",
    ],
)
def test_a_restated_question_is_no_run_on(reply):
    assert outcomes(reply, question=BUS) == {"correct"}


@pytest.mark.parametrize("start", ["The gas among them is argon.", "Only one is a gas, and that is (C)."])
@pytest.mark.parametrize("run_on", ["Which is a gas on Venus?\nA", "Which is a metal?\nAnswer: A"])
def test_a_like_question_is_still_a_run_on(start, run_on):
    assert letter(f"{start}\nQuestion: {run_on}") == "C"


@pytest.mark.parametrize(
    ("reply", "question", "number"),
    [
        ("We know of 40 seats and 13 taken.\nQuestion: how many are free?\n40 - 13 = 27", BUS, "27"),
        ("So there are 27 free seats.\nQuestion: A bus has 50 seats. How many are free?\n50", BUS, "27"),
        ("So there are 27 free seats.\nQuestion: How many seats are free?", BUS, "27"),
        *[
            (f"23 / 4 = 5.75\n{ending}", "A lift takes 4 people. How many trips do 23 people need?", "6")
            for ending in (
                *[
                    "Six trips are needed to carry 23 people.",
                    "So we round up to six.",
                    "They need six trips.",
                ],
                *["The answer (rounded up) is six.", "The answer, in words, is six.", "所以需要六趟。"],
                *[
                    "Rounded up, that is six.",
                    "Therefore **six** trips carry all 23 people.",
                    "所以需要六趟才能運23人。",
                ],
                *["So 6 trips are needed for the two groups.", "It takes 6 trips. I checked it in two ways."],
                *["It takes 6 trips. That took three steps.", "It takes 6 trips. So no one is left behind."],
                *[
                    "It takes 6 trips. So the five full ones are not enough.",
                    "It takes 6 trips in the first 15 minutes.",
                ],
                *[
                    "It takes 6 trips. One of the trips is not full.",
                    "It takes 6 trips. One trip is not full.",
                ],
                *["It takes 6 trips. Five trips would not be enough.", "So 6 trips, five full and one not."],
            )
        ],
        *[
            (reply, "How many trips do 23 people need?", "6")
            for reply in (
                *["23 / 4 = 5.75\nRounding up gives six.", "23 / 4 = 5.75\nSix lift trips carry 23 people."],
                *["6 trips are needed, with 3 in the last.", "So 6 trips. So that is two more than planned."],
            )
        ],
        ("23÷4=5.75\n運送23人需要六趟。", "23人要幾趟？", "6"),
        ("I don't think the answer is 5. It comes to 6.", "", "6"),
        ("3 / 4 = 0.75\nOnly one trip is needed for 3 people.", "How many trips do 3 people need?", "1"),
        ("23 / 4 = 5.75, so six trips are needed.", "How many trips do 23 people need?", "6"),
        ("答案是三萬", "", "30000"),
        ("答案應該為兩千。", "", "2000"),
        ("The answer is 1/2^98.", "", None),
        ("The answer is 2^{-70}.", "", None),
    ],
)
def test_the_final_number(reply, question, number):
    assert Number().score(*pair(reply, "0", question=question)).answer == number


@pytest.mark.parametrize("evaluator", [ExactMatch(), Auto(), Number(), Math(), Contains()])
def test_a_factorial_is_not_its_number(evaluator):
    for reply in ("5!", r"\boxed{5!}", "The answer is $5!$.", "Answer: 5!", "The answer is 5!."):
        assert outcome(evaluator, reply, "5") != "correct", reply
        assert outcome(evaluator, reply, "5!") == "correct", reply
    for reply in ("5", r"\boxed{5}", "The answer is 5.", "5!!"):
        assert outcome(evaluator, reply, "5!") != "correct", reply
    assert outcome(evaluator, "The answer is 5!", "5!") == "correct"
    for reply in ("The answer is 5!", "**The answer is 5!** Well done.", "答案是5！", "The answer is **5**!"):
        assert outcome(evaluator, reply, "5") == "correct", reply
    assert outcome(evaluator, "The answer is 120!", "120", question="What is 5!?") == "correct"


UNEQUAL = [
    *[("1/2^98", "1/2^99"), (r"\frac{1}{2^{98}}", r"\frac{1}{2^{99}}"), ("2^{-98}", "2^{-99}"), ("AB", "BA")],
    *[(r"\frac{1}{52!}", "0"), (r"1-\frac{1}{2^{70}}", "1"), (r"e^{-50}", r"e^{-51}"), ("n!", "n")],
    *[(r"\frac{1}{2^{98}}", r"\frac{1}{2^{98}+1}"), (r"\frac{x}{2^{98}}", r"\frac{x}{2^{99}}")],
    *[(r"(1, 2^{-98})", r"(1, 2^{-99})"), (r"p = 2^{-98}", r"2^{-99}"), ("0.0000001", r"\frac{1}{2^{99}}")],
    *[(r"\frac{\pi}{10^{20}}", r"\frac{3}{10^{20}}"), (r"\frac{1}{3^{4000}}", r"\frac{1}{3^{4001}}")],
    *[("B^{-1}A^{-1}", "A^{-1}B^{-1}"), ("B^T A^T", "A^T B^T"), ("AB - BA", "BA - AB"), ("AB+BA", "2AB")],
    *[(r"A \times B", r"B \times A"), ("ACB", "ABC"), ("east", "seat"), (r"\mathbf{A}\mathbf{B}", "BA")],
    *[
        ("(n+1)!", "n+1"),
        (r"\begin{pmatrix} 2^{-98} \\ 1 \end{pmatrix}", r"\begin{pmatrix} 2^{-99} \\ 1 \end{pmatrix}"),
    ],
]


@pytest.mark.parametrize(("one", "other"), UNEQUAL)
def test_near_answers_are_not_equal(one, other):
    for evaluator in (Math(), ExactMatch(), Auto()):
        assert outcome(evaluator, f"\\boxed{{{one}}}", other) != "correct"
        assert outcome(evaluator, f"\\boxed{{{other}}}", one) != "correct"


@pytest.mark.parametrize(
    ("answer", "gold"),
    [
        *[(r"2^{-98}", r"\frac{1}{2^{98}}"), (r"\frac{1}{4^{49}}", "1/2^{98}"), ("120", "5!"), ("yx", "xy")],
        *[
            (r"\frac{1}{52 \cdot 51!}", r"\frac{1}{52!}"),
            (r"\frac{\sqrt2}{2^{99}}", r"\frac{1}{2^{98}\sqrt2}"),
        ],
        *[
            ("B + A", "A + B"),
            (r"A \cdot B", "AB"),
            ("AB + AC", "A(B+C)"),
            (r"\frac{MG}{r}", r"\frac{GM}{r}"),
        ],
        *[("1.414214", r"\sqrt2"), (r"\sin^2 x + \cos^2 x", "1"), ("zyx", "xyz"), (r"\ln 4", r"2\ln 2")],
        *[(r"1.5 \times 10^{-20}", r"\frac{3}{2 \cdot 10^{20}}"), ("Rnt", "nRt"), (r"50\%", "50")],
    ],
)
def test_equal_formulas_stay_equal(answer, gold):
    assert outcome(Math(), f"\\boxed{{{answer}}}", gold) == "correct"


def test_a_vote_keeps_unequal_formulas_apart():
    saved = [Math().score(*pair(f"\\boxed{{{each}}}", "1")).answer for each in ("AB", "BA")]
    assert not Math().same_answer(*saved)


def letter(reply, options=GASES, question="Which is a gas?"):
    return Choice().score(*pair(reply, "C", options=options, question=question)).answer


@pytest.mark.parametrize(
    "formula",
    [
        *[r"B \cdot S", r"B\times S", "B S", "BS", "B/2", "B - A", r"A \cup B", "B(x)", "B'", "B_0", "F"],
        *["E = mc^2", r"B \sin\theta", r"\mathbf{B} \cdot \mathbf{S}", "B*S", "a b", r"A\sqrt{2}", "B·S"],
        *[r"B\,S", "(A+B)/2", r"A \to B", "A < B", "B = 2", "[A][B]", "[A]^2"],
    ],
)
def test_a_boxed_formula_is_no_option(formula):
    assert letter(f"**Answer: C**\n\nIn symbols, it is $\\boxed{{{formula}}}$.") == "C"
    assert letter(f"The answer is $\\boxed{{{formula}}}$.") is None
    assert letter(f"The answer is $\\boxed{{{formula}}}$.", ("0", "1", formula)) == "C"


@pytest.mark.parametrize(
    "box",
    [
        "C",
        "C.",
        "C: argon",
        r"\text{C) argon}",
        r"\textbf{(C)}\ 42",
        r"C.\ 2\pi",
        "C - argon",
        r"C\ \text{argon}",
    ],
)
def test_a_boxed_letter_may_have_its_words(box):
    assert letter(f"Answer: A. On checking, it is $\\boxed{{{box}}}$.") == "C"


@pytest.mark.parametrize(
    "reply",
    [
        *[
            "故選C。",
            "所以選 C",
            "答案為C",
            "答案應該是C",
            "正確選項是C",
            "C項正確",
            "應選擇C",
            "選項C是正確的。",
        ],
        *[
            "答案是A。不對，應該是C。",
            "A項錯誤，B項錯誤，C項正確。",
            "最恰當的選項為C",
            "C\n\n問題：哪個？\n答案：A",
        ],
        *["排除A和B，只剩C。", "排除A、B，所以是C。", "A、B都是蔬菜，只有C符合。", "剩下的是C。", "是香蕉。"],
    ],
)
def test_chinese_is_read_in_either_script(reply):
    assert letter(reply, FRUIT) == "C"


@pytest.mark.parametrize(
    "reply",
    [
        *["That eliminates A and B, so only C remains", "Only C is left.", "A and B are out, leaving C."],
        *["Eliminating A and B leaves C.", "We can rule out A and B, so it is C.", "By elimination, C."],
        *["That leaves only option C.", "We are left with (C).", "C is the only option left.", "C remains."],
        *["The only remaining option is C.", "A and B are solids, which leaves us with **C**."],
        *["Tin and salt are solids, so only argon remains.", "Ruling out tin and salt leaves argon."],
        *[
            "By process of elimination, it must be C.",
            "This leaves C as the only gas.",
            "So C is all that is left.",
        ],
        *["Neither A nor B is a gas, so only C remains. It is a noble gas.", "Not A, not B, so only C fits."],
        *["Answer: A is a metal, so only C remains", "Answer: A and B are solids, so only C remains."],
        *["Having ruled out A and B, C is what remains.", "Only option C survives.", "用排除法可得C"],
        *["A and B are eliminated; C is the remaining option.", "A和B都不对，所以只能选C"],
        "A is a metal and can be eliminated. B is a solid. Only C (argon) remains.",
    ],
)
def test_the_option_that_is_left_is_chosen(reply):
    assert letter(reply) == "C"


@pytest.mark.parametrize(
    "reply",
    [
        *["That eliminates C.", "We can rule out A and C.", "That eliminates A, so B and C remain."],
        *["That leaves B or C.", "That leaves B and C.", "Only B or C remains.", "C remains to be checked."],
        *["If A and B are out, only C remains.", "C remains unclear.", "So we can eliminate C.", "排除C。"],
        *[
            "Only C remains. But it is not a gas either.",
            "错误的是C。",
            "只剩B和C。",
            "只有C不是气体。",
            "無法確定",
        ],
        *["The wrong one is C.", "Only C is left out.", "C is left to check."],
    ],
)
def test_an_unfinished_elimination_chooses_nothing(reply):
    assert letter(reply) is None


@pytest.mark.parametrize(
    ("question", "reply", "expected"),
    [
        *[
            ("下列說法錯誤的是？", reply, "C")
            for reply in (
                "因此表述错误的是C。",
                "不正確的一項是C",
                "A正确。错误的是C。",
                "A正确，B正确，C错误。",
            )
        ],
        ("下列不属于固体的是？", "所以不属于固体的是C。", "C"),
        *[
            ("Which statement is false?", reply, "C")
            for reply in (
                *["A and B hold, so the false statement is C.", "The one that is not true is (C)."],
                *["A is correct. B is correct. C is incorrect.", "A is wrong, since it holds. C is correct."],
                *["Statement C is false.", "C is the incorrect one."],
            )
        ],
        ("All are solids EXCEPT:", "The exception is C.", "C"),
        ("Which statement is false?", "A is false. C is false.", None),
        ("Which statement is false?", "The false ones are A and C.", None),
        ("Which statement is false?", "Maybe the false one is C.", None),
        ("Which is not a solid?", "A is wrong.", None),
        ("Tin does not boil at 20 C. Which is a gas?", "The wrong one is A.", None),
    ],
)
def test_a_question_may_ask_for_the_faulty_option(question, reply, expected):
    assert letter(reply, question=question) == expected
