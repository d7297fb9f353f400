"""Prompt templates and meta templates."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hbench.errors import InputError
from hbench.prompts import PromptTemplate
from hbench.prompts.meta import MetaTemplate
from hbench.records import Media, Message, Sample

SUM = Sample(id="0", fields={"question": "1+1?", "topic": "sums"}, gold="B", options=("1", "2"))
SOLVED = Sample(id="1", fields={"question": "2+2?", "topic": "other"}, gold="A", options=("4", "5"))
TURNS = [{"role": "HUMAN", "prompt": "Q: {question}"}, {"role": "BOT", "prompt": "A: {answer}"}]
DIALOGUE = {"begin": [{"role": "SYSTEM", "prompt": "Do {topic}."}], "round": TURNS}
META = {
    "begin": "<s>",
    "round": [
        {"role": "HUMAN", "begin": "[H]", "end": "[/H]"},
        {"role": "BOT", "begin": "[B] ", "end": "[/B]", "generate": True},
    ],
    "end": "</s>",
}


def said(messages):
    return [(message.role, message.content) for message in messages]


def scored(prompt, sample, examples=()):
    return [(each.context, each.continuation) for each in PromptTemplate(prompt).candidates(sample, examples)]


@pytest.mark.parametrize(
    ("prompt", "expected"),
    [
        ("On {topic}.\n{examples}{question} {answer}", "On sums.\n2+2? A\n\n1+1?"),
        ("{question} It is {answer_text}.\n", "2+2? It is 4.\n\n\n1+1? It is"),
        ("{question}\n{options}\nAnswer:", "2+2?\nA. 4\nB. 5\nAnswer: A\n\n1+1?\nA. 1\nB. 2\nAnswer:"),
        ("[{answer}] {question} {A} or {B}", "[A] 2+2? 4 or 5\n\n[] 1+1? 1 or 2"),
        ({"gen": "{question}", "example": "{topic}={answer}", "separator": "|"}, "other=A|1+1?"),
        ({"labels": {"A": "{question} is first", "B": "{question} is fine"}}, "2+2? is first\n\n1+1? is"),
    ],
)
def test_a_string_with_one_example(prompt, expected):
    assert PromptTemplate(prompt).render(SUM, [SOLVED]) == expected


def test_braces_that_name_no_column_stay():
    text = '\\boxed{} \\boxed{answer} \\frac{a}{b} ${oc.env:HOME} {"json": 1} {} {{question}}'
    assert PromptTemplate(text).render(SUM) == text.replace("{{question}}", "{1+1?}")


def test_a_column_that_this_row_lacks_is_empty():
    assert PromptTemplate("{hint}{question}", lambda: {"hint"}).render(SUM) == "1+1?"


def test_examples_in_a_dialogue_are_turns():
    prompt = PromptTemplate(DIALOGUE | {"end": "Be brief."}).render(SUM, [SOLVED])
    chat = [
        ("system", "Do sums."),
        ("user", "Q: 2+2?"),
        ("assistant", "A: A"),
        ("user", "Q: 1+1?\nBe brief."),
    ]
    assert said(MetaTemplate(None).as_messages(prompt)) == chat


def test_examples_inside_a_turn_are_text():
    turns = [{"role": "HUMAN", "prompt": "Like so:\n{examples}Q: {question}"}, TURNS[1]]
    prompt = PromptTemplate({"round": turns}).render(SUM, [SOLVED])
    assert said(prompt) == [("user", "Like so:\nQ: 2+2?\nA: A\n\nQ: 1+1?"), ("assistant", "A:")]


def test_a_turn_between_the_examples_and_the_question_is_not_repeated():
    begin = ["{examples}", {"role": "SYSTEM", "prompt": "Now you."}]
    prompt = PromptTemplate({"begin": begin, "round": TURNS[:1]}).render(SUM, [SOLVED])
    assert said(prompt) == [
        ("user", "Q: 2+2?"),
        ("assistant", "A"),
        ("system", "Now you."),
        ("user", "Q: 1+1?"),
    ]


def test_media_go_with_the_question():
    picture = Media("image", "/cat.png")
    assert PromptTemplate(DIALOGUE).render(SUM.replace(media=(picture,)))[1] == Message(
        "user", "Q: 1+1?", (picture,)
    )


def test_a_meta_template_lays_a_dialogue_out():
    prompt = PromptTemplate(DIALOGUE).render(SUM, [SOLVED])
    assert MetaTemplate(None).as_text(prompt) == "Do sums.\nQ: 2+2?\nA: A\nQ: 1+1?\nA:"
    rounds = "[H]Q: 2+2?[/H][B] A: A[/B][H]Q: 1+1?[/H][B] "
    assert MetaTemplate(META).as_text(prompt) == f"<s>[H]Do sums.[/H]{rounds}"
    with_system = META | {"reserved_roles": [{"role": "SYSTEM", "begin": "[S]", "end": "[/S]"}]}
    assert MetaTemplate(with_system).as_text(prompt) == f"<s>[S]Do sums.[/S]{rounds}"
    assert MetaTemplate(META).as_text("a string") == "a string"


def test_a_role_that_the_dialogue_leaves_out_says_its_default():
    thoughts = {"role": "THOUGHTS", "begin": "[T]", "prompt": "None"}
    meta = MetaTemplate({"round": [META["round"][0], thoughts, META["round"][1]]})
    assert meta.as_text([Message("user", "Hi")]) == "[H]Hi[/H][T]None[B] "


def test_for_a_server_with_no_system_role_the_user_says_it():
    prompt = PromptTemplate(DIALOGUE).render(SUM)
    assert said(MetaTemplate(META).as_messages(prompt)) == [("user", "Do sums.\nQ: 1+1?")]


@pytest.mark.parametrize(
    ("cue", "meta", "expected"),
    [
        ("A: {answer}", None, ("Q: 1+1?\nA:", " A")),
        ("{answer}", None, ("Q: 1+1?\n", "A")),
        ("A: {answer}", META, ("<s>[H]Q: 1+1?[/H][B] A:", " A")),
        ("{answer}", META, ("<s>[H]Q: 1+1?[/H][B]", " A")),
    ],
)
def test_a_scored_answer_carries_on_the_last_turn(cue, meta, expected):
    pair = scored({"round": [TURNS[0], {"role": "BOT", "prompt": cue}]}, SUM)[0]
    assert MetaTemplate(meta).as_scored(*pair) == expected


def test_what_is_scored():
    assert scored(None, SUM)[1] == ("Question: 1+1?\nA. 1\nB. 2\nAnswer:", " B")
    assert scored({"ppl": "{question} {answer_text}!"}, SUM) == [("1+1?", " 1!"), ("1+1?", " 2!")]
    assert scored("{answer_text} is {scored}{topic}", SUM) == [("1 is", " sums"), ("2 is", " sums")]
    assert scored("{topic}", Sample(id="0", fields={"topic": "The last"}, gold="word")) == [
        ("The last", " word")
    ]
    assert scored(None, Sample(id="0", fields={"text": " All of it. "})) == [("", " All of it. ")]
    labels = {"labels": {"A": "{question} It was bad.", "B": "{question} It was best."}}
    before = "2+2? It was bad.\n\n1+1? It was"
    assert scored(labels, SUM, [SOLVED]) == [(before, " bad."), (before, " best.")]


def test_a_prompt_in_a_file(tmp_path):
    (tmp_path / "prompt.txt").write_bytes("\ufeff问：{question}\r\n答：\r\n".encode())
    (tmp_path / "prompt.yaml").write_text("round: [{role: HUMAN, prompt: '{question}'}]")
    assert PromptTemplate(str(tmp_path / "prompt.txt")).render(SUM) == "问：1+1?\n答："
    assert said(PromptTemplate(str(tmp_path / "prompt.yaml")).render(SUM)) == [("user", "1+1?")]


@pytest.mark.parametrize(
    ("prompt", "message"),
    [
        ({"rounds": TURNS}, "unknown key 'rounds'. Did you mean round"),
        ({"gen": "{question}", "pll": "x"}, "Did you mean ppl"),
        ({"begin": "Hi"}, "has no round"),
        ({"round": [{"role": "HUMEN", "prompt": "x"}]}, "Use SYSTEM, HUMAN or BOT"),
        ({"round": [{"role": "HUMAN", "prompt": {"question": None}}]}, "Put it in quotes"),
        ({"question": None}, "Put it in quotes"),
        ("{examples}{question}{examples}", "twice"),
        ("missing.txt", "Cannot read dataset.prompt=missing.txt"),
        ("{questoin} {answer}", "no column. Did you mean question"),
        ("The same for all", "no {column}"),
        (7, "dataset.prompt is 7"),
    ],
)
def test_a_bad_template_is_named(prompt, message):
    with pytest.raises(InputError, match=message):
        PromptTemplate(prompt).check(SUM)


@pytest.mark.parametrize(
    ("prompt", "note"),
    [
        (
            "{questoin}\n{options}",
            "{questoin}, which is no column and was left as it is. Did you mean question",
        ),
        (r"{question}\n{options}\nAnswer:", r"has \n as two characters"),
        ({"round": TURNS}, "does not show the model the options"),
    ],
)
def test_a_likely_slip_in_a_template_is_noted(prompt, note):
    sample = SUM.replace(options=("two", "three"))
    (found,) = PromptTemplate(prompt).notes(sample, generating=True)
    assert note in found


def test_latex_json_and_a_cloze_are_no_slips():
    prompt = r'{question} \neq \text{word} x_{max} {"answer": 1} \boxed{answer} {answer_text}'
    assert PromptTemplate(prompt).notes(SUM, generating=False) == []


def test_a_bad_meta_template_is_named():
    with pytest.raises(InputError, match=r"round\.0 has the unknown key 'begn'"):
        MetaTemplate({"round": [{"role": "HUMAN", "begn": ""}]})


GOLD = "\ue000gold"
_TRICKS = [
    "{answer}",
    "{answer_text}",
    "{question}",
    "{topic}",
    "{examples}",
    "{scored}",
    "${seed}",
    "\\boxed{}",
]
data = st.lists(st.sampled_from([*_TRICKS, "{", "}", "\\1", " ", "\n"]) | st.text("ab中é", max_size=3)).map(
    "".join
)
words = st.text("ab:. \n$", max_size=4)
templates = st.lists(words | st.sampled_from(["{question}", "{topic}", "{answer}", "{answer_text}"])).map(
    "".join
)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)


def forms(text):
    return [
        text,
        {"round": [{"role": "HUMAN", "prompt": text}, {"role": "BOT", "prompt": text}], "end": text},
    ]


@seeded
@given(words, words, data, data)
def test_data_is_inserted_as_it_is(before, after, question, topic):
    sample = Sample(id="0", fields={"question": question, "topic": topic}, gold=GOLD)
    template = PromptTemplate(f"{before}{{question}}{after}{{topic}}")
    assert template.render(sample) == before + question + after + topic
    shown = template.render(SUM, [sample])
    assert shown.startswith(before + question + after + topic)
    assert shown.count(GOLD) == 1


@seeded
@given(templates, data, data)
def test_the_gold_answer_never_leaks(text, question, topic):
    fields = {"question": question, "topic": topic, "answer": GOLD, "answer_text": GOLD}
    for form in forms(text):
        template = PromptTemplate(form)
        assert "\ue000" not in MetaTemplate(None).as_text(
            template.render(Sample(id="0", fields=fields, gold=GOLD), [SOLVED])
        )
        choice = Sample(id="0", fields=fields, gold="A", options=("x", "y"))
        assert template.render(choice) == template.render(choice.replace(gold="B"))
        assert template.candidates(choice) == template.candidates(choice.replace(gold="B"))


@seeded
@given(templates, data, data)
def test_the_true_candidate_reads_as_the_sample_would_as_an_example(text, question, option):
    sample = Sample(id="0", fields={"question": question, "topic": "t"}, gold="B", options=("x", option))
    template = PromptTemplate(text)
    true = template.candidates(sample)[1]
    assert template.render(SUM, [sample]).startswith(true.context + true.continuation + "\n\n")
    assert true.context == true.context.rstrip()


def test_an_option_without_a_label_is_refused_and_not_left_out():
    with pytest.raises(InputError, match="has an option C"):
        scored({"labels": {"A": "{question} a", "B": "{question} b"}}, SUM.replace(options=("1", "2", "3")))
