import string

import pytest

from hbench.evaluators.extract import extract_choice

CITIES = ("London", "Paris", "Rome", "Madrid")
TEN = (*CITIES, "Oslo", "Bern", "Vienna", "Prague", "Lisbon", "Dublin")
CHINESE = ("上海", "北京", "广州", "深圳")

MEANS_B = [
    # Ornaments, and what is only set against the answer
    *["✅ B. Paris", "**Correct Answer:** 👉 B", "Answer:\n### B. Paris", "Answer -> B", "Answer is - B"],
    *["Correct option – B", "The answer is <|begin_of_box|>B<|end_of_box|>."],
    "The answer is B. Some people think the answer is A, because London is larger.",
    "A\n\nWait, that's wrong. The capital is Paris, so B.",
    "Paris is the capital, even though London is larger.",
    "The capital is Paris. That makes it more important than Rome.",
    # Alone or decorated
    *[
        "B",
        "b",
        " B\n",
        "B.",
        "b.",
        "(B)",
        "(b)",
        "[B]",
        "B)",
        "b)",
        "**B**",
        "*B*",
        "`B`",
        "$B$",
        '"B"',
        "__B__",
    ],
    *[
        "Ｂ",
        "（Ｂ）",
        "ｂ",
        "【B】",
        "Ⓑ",
        "𝐁",
        "B。",
        "B!",
        "- B",
        "## B",
        "Option B",
        "option b",
        "Choice B.",
    ],
    *[r"\boxed{B}", r"$\boxed{\text{B}}$", r"\boxed{\textbf{(B)}}", r"\boxed{\text{(B) Paris}}", r"\(B\)"],
    *[
        r"\boxed{\mathrm{B}}",
        r"\boxed{Paris}",
        r"\boxed{\text{B. Paris}}",
        r"\boxed{ B }",
        "<answer>B</answer>",
    ],
    *['{"answer": "B"}', '```json\n{"reason": "A is far", "answer": "B"}\n```', "```\nB\n```", "B<|im_end|>"],
    # With its words or a reason
    *["B. Paris", "B) Paris", "(B) Paris", "B: Paris", "B - Paris", "B.Paris", "B Paris", "**B. Paris**"],
    "b. paris",
    "B, because London is in England.",
    "B because it is on the Seine",
    "B. It lies on the Seine, unlike A or C.",
    "B\n\nA is in England, and C is in Italy.",
    "B\n\nA. London is in England.\nC. Rome is in Italy.",
    "B. Paris\n\nWhy not the others:\nA. London is in England.\nC. Rome is in Italy.\nD. Madrid is in Spain.",
    "**B. Paris**\n\nA would be right for England.",
    # After a marker
    *["Answer: B", "ANSWER: **B**", "ANSWER: $B$", "answer:b", "Answer - B", "Answer = B", "Ans: B"],
    *[
        "**Answer:** B",
        "**Answer**: (B)",
        "### Answer\nB",
        "**Final Answer**\n\nB",
        "Answer:\n\n**B) Paris**",
    ],
    *[
        "The answer is B.",
        "the answer is b",
        "The answer is (B).",
        "The answer is: B",
        "The answer is option B",
    ],
    *["The correct answer is **B) Paris**.", "The correct option is B.", "The best choice is (B)."],
    *["Correct option: B", "My choice is B", "I choose B.", "I'd go with B", "I would pick option B."],
    *["The answer would be B", "The answer must be B.", "The answer is most likely B.", "I'd say B."],
    "The answer to this question is B.",
    "The answer to part (a) is (B).",
    "The answer is, therefore, B.",
    "The answer, therefore, is B.",
    "The answer is I think B",
    "Final answer: The final answer is $\\boxed{B}$. I hope it is correct.",
    "Answer: Let's think step by step. A capital is a seat of government. So the answer is B.",
    "Antwort:\n\nAntwort: B",
    "Answer: B, I think.",
    "Answer: B, a city on the Seine.",
    "Answer: B, A is in England.",
    "Answer: B. A common mistake is C.",
    "Answer: B\nExplanation: this answer is supported by any atlas. Option A is wrong.",
    "The answer is B, not A.",
    "The answer is B and I am sure of it.",
    "The answer is B. If it asked about England, the answer would be A.",
    "The answer is B. A tempting but wrong answer is C.",
    "I don't think the answer is A. The answer is B.",
    "I'm not sure, but the answer is B.",
    "Answer: A is wrong because it is in England. B is correct.",
    "Is the answer A? No. The answer is B.",
    "Answer:\nA. London\nB. Paris\nC. Rome\nD. Madrid\n\nB",
    # As a conclusion
    *["B is correct.", "B is the correct answer.", "Option B is the best choice.", "(B) is right"],
    *["It's B.", "It is B", "I think it's B.", "So, B.", "Therefore, option B.", "Definitely B"],
    "Option B (Paris) is correct.",
    "A is wrong. B is correct. C is wrong. D is wrong.",
    "A capital is a seat of government, and for France that is (B).",
    "Paris is on the Seine, which corresponds to option B.",
    "The capital of France is B. Paris.",
    "The capital of France is **B. Paris**, on the Seine.",
    "The capital of France is:\n\nB. Paris",
    "The capital of France is:\n\n**B. Paris**\n\nIt has been so since 987.",
    "London is in England and Rome in Italy.\n\nB",
    "A. London - no, England.\nB. Paris - yes.\nC. Rome - no.\nD. Madrid - no.\n\nSo the answer is B.",
    "A. London: incorrect\nB. Paris: correct\nC. Rome: incorrect\nD. Madrid: incorrect",
    "Option A: London is in England.\nOption B: Paris is in France.\nThus B.",
    "Option B, because it is on the Seine.",
    "Both A and C are wrong, so B.",
    "A and C are abroad, as is D. That leaves B.",
    "A way to see it: look at a map. B.",
    "Paris is the capital, not Rome.",
    "The capital is Paris, which lies between London and Rome.",
    "The answer is B.\n\nNote: if you meant Spain, the answer is D.",
    "La respuesta correcta es B.",
    "A: B",
    "B B B B",
    # Corrected
    "The answer is A. However, on a closer look, B is the correct answer.",
    "The answer is A. Wait, no: the answer is B.",
    "The answer is A. Actually, it's B.",
    "Answer: C\n\nOn second thought, B.",
    "A. No wait, B.",
    "Answer: A. Sorry, I meant B.",
    "The answer is A. Hmm, actually B is correct.",
    "The answer is not A, it's B.",
    "Not A but B.",
    r"\boxed{A} was my first thought. Final answer: B",
    # After reasoning
    "<think>The answer is A. Or C?</think>B",
    "The answer is A, I guess.</think>\n\nThe answer is B.",
    # By its words
    *["Paris", "paris.", "**Paris**", "The answer is Paris.", "Answer: Paris (B)", "It is Paris."],
    "The capital of France is Paris.",
    "Paris is the capital of France.",
    "A city called Paris.",
    "The answer is Paris, not London.",
    "It is not London. It is Paris.",
    "Paris\n\nLondon is in England.",
    "Paris. London is in England.",
    # Running on
    "Answer: B\n\nWhat is the capital of Italy?\nA. Rome\nB. Oslo\nAnswer: A",
    "B Question: And of Italy? Answer: A",
    "1. Understand the Question: it asks for a capital.\n2. The answer is B.",
    " B\n\nQuestion: What is the capital of Italy?\nA. Rome\nB. Oslo\nAnswer: A",
    "So the answer is (B).\n\nQ: And of England?\nA: So the answer is (A).",
    "Paris\nQuestion 2: And of Spain?\nAnswer: D",
    "Let's look at it.\n\nQuestion: What is the capital of France?\n\nAnswer: B",
]

MEANS_B_IN_CHINESE = [
    *[
        "答案：B",
        "答案是B",
        "答案是 B。",
        "答案为（B）",
        "答案:Ｂ",
        "【答案】B",
        "答案B",
        "正确答案是B项",
        "答：B",
    ],
    *[
        "选B",
        "故选B。",
        "故选：B．",
        "所以选择B",
        "应选B项",
        "我选B",
        "本题选B",
        "正确选项是B",
        "正确的选项为：B",
    ],
    *[
        "B项正确",
        "选项B是正确的。",
        "B选项符合题意",
        "B、北京",
        "B．北京",
        "B。北京是首都。",
        "北京",
        "答案是北京。",
    ],
    *["答案应该是B", "**答案：B**", "答案是选项B", "中国的首都是北京。", "因此，最合适的选项是B。"],
    "A项错误，B项正确，C项错误。",
    "答案是B，A错误。",
    "答案是A。不对，应该是B。",
    "答案不是A，而是B。",
    "<think>答案是A吗？</think>答案是B",
    "B\n\n问题：日本的首都是？\n答案：A",
]

MEANS_NOTHING = [
    *["", "  \n", "...", "E", "The answer is E.", "AB", "The answer is", "Answer:", "Berlin", "N/A"],
    *[
        "I don't know.",
        "I cannot answer that.",
        "I'm sorry, but I can't help with that.",
        "None of the above.",
    ],
    *["抱歉，我无法回答。", "我不知道", "As an AI, I have no view on Paris.", "A good question!"],
    *["A or B", "A/B", "A, B", "A and B", "(A) or (B)", "Either A or B.", "It could be A or B.", "B or C?"],
    *["The answer is A or B.", "The answer is (A) and (D).", "The answer is either B or C.", "Answer: A, C"],
    *["答案是A或B", "答案：A、B", "可能是A，也可能是B。", "London or Paris", "The answer is Paris or Rome."],
    "The answer is B (or maybe C).",
    "The answer is B. Paris or C. Rome.",
    "The answer is B. Hmm, the answer is B or C.",
    "Either A or B is correct.",
    "A is correct. B is correct.",
    "I am not sure whether B is correct.",
    "It might be Paris, but it might be Rome.",
    *["The answer is not A.", "It is not Paris.", "Not B.", "A is wrong.", "Option A is incorrect."],
    "Answer: Let's think step by step.",
    "The answer is a city in Europe.",
    "Answer: A city in Europe.",
    "A capital is where a government sits.",
    "<think>The answer is B, I think, but",
    "Let me consider option A",
    "Let's check each option. Option A is London, which",
    "If the answer is A, then",
    "A capital is where the government of a country sits, and the one that we want is a",
    "(a) First we find the country, and then",
    "A. London\nB. Paris\nC. Rome\nD. Madrid",
    "A. London B. Paris C. Rome D. Madrid",
    "A\nB\nC\nD",
    "Let's look at each choice:\n(A) means England.\n(B) means France.\n(C) means",
    "I have no idea.\n\nQuestion: And of Italy?\nAnswer: C",
    *["e.g. a city", "D.C. is a capital.", "C++", "It is rich in vitamin C."],
]


@pytest.mark.parametrize("reply", MEANS_B)
def test_reads_the_letter(reply):
    assert extract_choice(reply, CITIES) == ("B", False)


@pytest.mark.parametrize("reply", MEANS_B_IN_CHINESE)
def test_reads_the_letter_in_chinese(reply):
    assert extract_choice(reply, CHINESE) == ("B", False)


@pytest.mark.parametrize("reply", MEANS_NOTHING)
def test_gives_no_letter(reply):
    assert extract_choice(reply, CITIES) == (None, False)


@pytest.mark.parametrize(
    ("reply", "options", "letter"),
    [
        *[
            (reply, CITIES, "A")
            for reply in ("A", "a", "A.", "The answer is a.", "A is correct.", "A London")
        ],
        ("The answer is A because it is in England.", CITIES, "A"),
        ("A. London\n\nThe others:\nB. Paris is in France.", CITIES, "A"),
        ("The correct answer is (A). The others are incorrect:\n(B) is in France.\n(C) is too.", CITIES, "A"),
        ("A. It is in England.", CITIES, "A"),
        *[(reply, TEN, "I") for reply in ("I", "(I)", "The answer is I.", "I. Lisbon", "I choose I")],
        *[(reply, TEN, None) for reply in ("I think so.", "Answer: I don't know", "Answer: I'm unsure")],
        ("I believe the answer is J", TEN, "J"),
        ("Answer: I would say C.", TEN, "C"),
        ("E. coli", ("S. aureus", "E. coli", "Yeast", "Mould", "Algae"), "B"),
        ("The answer is B cells.", ("B cells", "T cells"), "A"),
        ("A dog", ("A cat", "A bird", "A dog"), "C"),
        ("The answer is a dog.", ("A cat", "A bird", "A dog"), "C"),
        ("Vitamin C", ("Vitamin C", "Vitamin A", "Vitamin D"), "A"),
        ("C++", ("C++", "Java", "C"), "A"),
        ("A", ("B", "A", "O"), "A"),
        ("O", ("B", "A", "O"), "C"),
        ("II", ("I", "II", "I and II"), "B"),
        ("I and II", ("I", "II", "I and II"), "C"),
        ("Aa", ("AA", "Aa", "aa"), "B"),
        ("Both A and B", ("Red", "Blue", "Both A and B"), "C"),
        ("A and B", ("Red", "Blue", "A and B"), "C"),
        ("None of the above.", ("Red", "Blue", "None of the above"), "C"),
        ("It cannot be determined.", ("Red", "Blue", "It cannot be determined"), "C"),
        ("It is in New York City.", ("York", "New York", "New York City"), "C"),
        ("B. London", CITIES, "B"),
        ("Yes, it is.", ("No", "Yes"), "B"),
        ("Yes, because it is not far.", ("no", "yes"), "B"),
        ("True", ("no", "yes"), "B"),
        ("No.", ("No", "Yes"), "A"),
        ("There is no way to tell.", ("No", "Yes"), None),
        *[(reply, ("41", "42", "52"), "B") for reply in ("42", "42.0", "17+25=42", "17 + 25 = **42**")],
        *[(reply, ("41", "42", "52"), None) for reply in ("142", "-42", "42.5", "43", "41 or 42", "4.2")],
        ("2 + 3 = 5", ("2", "3", "5"), "C"),
        ("165+833=998\n998+650=1648\n1648+615=2263\nSo the sum is 2,263.", ("2258", "2263", "2281"), "B"),
        ("The answer is 0.5", ("1/4", "1/2"), "B"),
        ("Paris", ("Paris", "Paris"), None),
    ],
)
def test_tells_letters_from_words(reply, options, letter):
    assert extract_choice(reply, options) == (letter, False)


@pytest.mark.parametrize(
    ("reply", "letter"),
    [
        ("B", "B"),
        ("B. Par", "B"),
        ("B. It lies on the", "B"),
        ("The answer is B. This is because", "B"),
        (r"So \boxed{B}. To check, we", "B"),
        ("Paris\n\nQuestion: What is the", "B"),
        ("A. London is in England, so", None),
        ("The first city to look at is (B)", None),
        ("France has many cities, such as Paris", None),
        ("B is correct if we", None),
        ("Pariss", None),
        ("Statement A is correct. Next, statement", None),
    ],
)
def test_a_cut_off_reply_counts_only_if_it_was_explicit(reply, letter):
    assert extract_choice(reply, CITIES, cut_off=True) == (letter, False)


@pytest.mark.parametrize(
    ("reply", "options", "letter"),
    [
        ("Pariss", CITIES, "B"),
        ("The answer is Madird or so", CITIES, None),
        ("The answer is Londen.", CITIES, "A"),
        ("mitocondria", ("Nucleus", "Mitochondria"), "B"),
        ("中华人民共合国", ("中华人民共和国", "日本"), "A"),
        ("Parma", CITIES, None),
        ("Iran", ("Iraq", "Oman"), None),
        ("1000001", ("1000000", "5"), None),
        ("unsaturated fat", ("saturated fat", "sugar"), None),
        ("it does not rise at all in winter", ("it does rise at all in winter", "never"), None),
        ("hypetension", ("hypertension", "hypotension"), None),
    ],
)
def test_the_nearest_option_is_bounded_and_marked(reply, options, letter):
    assert extract_choice(reply, options) == (letter, letter is not None)
    assert extract_choice(reply, options, fuzzy=False) == (None, False)


@pytest.mark.parametrize("options", [["x", "y"], ["B", "A", "I", "a"], list("abcdefghij"), ["yes", "no"]])
def test_a_lone_character_reads_as_it_does_before_an_end_token(options):
    for character in string.ascii_letters + "1.ıſＡ":
        assert extract_choice(f" {character}\n", options) == extract_choice(f"{character}</s>", options)
