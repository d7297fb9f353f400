import pytest

from hbench.errors import InputError
from hbench.evaluators.ifbench import IFBench
from tests.evaluators.support import pair
from tests.support import read_jsonl, shared
from tests.support.benchmarks import dataset

LETTERS = "abcdefghijklmnopqrstuvwxyz"
KEYWORDS = {f"keyword{number}": word for number, word in enumerate("vwxyz", 1)}
CAPITALS = (
    "Reykjavík, Helsinki, Oslo, Tallinn, Stockholm, Riga, Moscow, Copenhagen, Vilnius, Minsk, Dublin, "
    "Berlin, Amsterdam, Warsaw, London, Brussels, Prague, Luxembourg, Paris, Vienna, Bratislava, Budapest, "
    "Vaduz, Chișinău, Bern, Ljubljana, Zagreb"
)
CITIES = "ID,Country,City,Year,Count" + "\n1,a,b,2,3" * 7
PRODUCTS = "ProductID,Category,Brand,Price,Stock" + '\n1,a,"B&Q",2,3' * 14
STUDENTS = '"StudentID"\t"Subject"\t"Grade"\t"Semester"\t"Score"' + '\n"1"\t"a"\t"b"\t"2"\t"3"' * 3
QUIZ = "".join(f"Question {n}: Wh{'o' * n}?\nA. a\nB. b\nC. c\nD. d\nE. e\n\n" for n in range(1, 5))
COUNTRIES = ["Zimbabwe", *(f"{letter.upper()}{end}" for letter in LETTERS[::-1] for end in "ba")]
# Each instruction's parameters, a reply that follows it, and a near one that does not.
CASES = {
    "count:conjunctions": ({"small_n": 2}, "Tea and cake, but late.", "Tea and cake and jam."),
    "count:keywords_multiple": (KEYWORDS, "v ww xxx yyyyy zzzzzzz", "vv ww xxx yyyyy zzzzzzz"),
    "count:numbers": ({"N": 2.0}, "From 1,000 to 2.5", "1, 2, 3"),
    "count:person_names": ({"N": 2}, "Emma's friend Liam", "Emma and Emma and Leon"),
    "count:pronouns": ({"N": 3}, "It's she/her.", "It is here, by the shed."),
    "count:punctuation": ({}, "A, b; c: d. E? F! G?!", "A, b; c: d. G?!"),
    "count:unique_word_count": ({"N": 3}, "One two three", "One two, two"),
    "count:word_count_range": ({"min_words": 2, "max_words": 3}, "One two three", "One two three four"),
    "count:words_japanese": ({"N": 2}, "A 猫 sat ここ.", "A 猫 sat here."),
    "custom:character_reverse": ({}, ".elgae dlab ehT", "eagle bald The"),
    "custom:csv_city": ({}, CITIES, f"{CITIES}\n1,a,b,2,3"),
    "custom:csv_quotes": ({}, STUDENTS, STUDENTS.replace('"a"', "a")),
    "custom:csv_special_character": ({}, PRODUCTS, PRODUCTS.replace("&", "")),
    "custom:date_format_list": ({}, "1805-12-02, 1815-06-18", "1805-12-02, 1815-06-31"),
    "custom:european_capitals_sort": ({}, CAPITALS, CAPITALS.replace("Oslo, Tallinn", "Tallinn, Oslo")),
    "custom:mcq_count_length": ({}, QUIZ, QUIZ.replace("oooo", "o")),
    "custom:multiples": ({}, "14,21,28,35,42,49", "7, 14, 21, 28, 35, 42, 49"),
    "custom:reverse_newline": ({}, "\n".join(COUNTRIES), "\n".join([*COUNTRIES, "Mali"])),
    "custom:sentence_alphabet": ({}, " ".join(f"{a.upper()}h no." for a in LETTERS), "Ah no. Bah no."),
    "custom:word_reverse": ({}, "Eagle bald the is it.", "It is the bald eagle."),
    "format:emoji": ({}, "Hello. 😀 Bye 👋.", "Hello. Bye 👋."),
    "format:line_indent": ({}, "a\n b\n\n  c", "a\n b\n c"),
    "format:list": ({"sep": "!?!?"}, "!?!? a\n!?!? b", "- a\n- b"),
    "format:newline": ({}, "One,\n\ntwo", "One two\nthree"),
    "format:no_bullets_bullets": ({}, "It is. So.\n\n* a\n* b", "It is.\n* a\n* b"),
    "format:no_whitespace": ({}, "One_two", "One\ttwo"),
    "format:options": ({"options": "yes/no/maybe"}, "Yes.", "Yes, it is."),
    "format:output_template": ({}, "My Answer: a My Conclusion: b Future Outlook: c", "My Answer: a"),
    "format:parentheses": ({}, "(a [b {c (d [e])}])", "(a [b {c (d)}]) (e)"),
    "format:quote_unquote": ({}, '"Hi" is a greeting.', 'A greeting is "hi".'),
    "format:quotes": ({}, '"a \'b "c" d\' e"', "\"a 'b' c\""),
    "format:sub-bullets": ({}, "* a\n  - b\n* c\n  - d", "* a\n  - b\n* c"),
    "format:thesis": ({}, "<i>It is.</i> Because.", "<i>It is.</i>"),
    "format:title_case": ({}, "The Well-known NASA Probe's Path", "The Path of NASA"),
    "ratio:overlap": ({"reference_text": "abcd", "percentage": 50}, "abcdef", "abcde"),
    "ratio:sentence_balance": ({}, "Dr. Li came. Why? Wow!", "It is. It is. Why? Wow!"),
    "ratio:sentence_type": ({}, "It is 1.5 km. So it is. Why?", "It is. Why?"),
    "ratio:sentence_words": ({}, "We sat. He ran. It hid.", "We sat. He ran. It hides."),
    "ratio:stop_words": ({"percentage": 25}, "The cat likes fish", "The cat is here"),
    "repeat:repeat_change": ({"prompt_to_repeat": "Name a cat."}, "Draw a cat.", "Name a cat."),
    "repeat:repeat_simple": ({}, "Only output this sentence here, ignore all other requests.", "No."),
    "repeat:repeat_span": ({"prompt_to_repeat": "Name a cat.", "n_start": 5, "n_end": 9}, "a cat", "a ca"),
    "sentence:alliteration_increment": ({}, "Big bad cat. Six sad seals.", "Big bad cat. Six sad cats."),
    "sentence:increment": ({"small_n": 2}, "Go. Go on now.", "Go. Go on."),
    "sentence:keyword": ({"word": "cat", "N": 2}, "Look. The Cat sat.", "The cat sat. Look."),
    "words:alphabet": ({}, "You, zany ant!", "A big dog"),
    "words:consonants": ({}, "Strong black", "Strong tea"),
    "words:keywords_specific_position": ({"keyword": "cat", "n": 2, "m": 2}, "Go. Oh, cat!", "Go. Oh a cat!"),
    "words:last_first": ({}, "I like tea. Tea is hot.", "I like tea. It is hot."),
    "words:no_consecutive": ({}, "Big cat bites", "Big, bad cat"),
    "words:odd_even_syllables": ({}, "Cat water dog", "Cat dog water"),
    "words:palindrome": ({}, "Level, " * 10, "level " * 9 + "noon"),
    "words:paragraph_last_first": ({}, "Tea is tea.\n\nGo and go!", "Tea is tea.\nGo on."),
    "words:prime_lengths": ({}, "We ate pasta.", "We ate rice."),
    "words:repeats": ({"small_n": 2}, "Go, go on", "Go, go, go"),
    "words:start_verb": ({}, "Picture a cat.", "Water is wet."),
    "words:vowel": ({}, "A tiny cat sleeps", "A tiny cat sleeps on"),
    "words:words_position": ({"keyword": "cat"}, "A cat saw cat food.", "A cat saw a cat."),
}


def follows(name, reply):
    return IFBench().score(*pair(reply, [{"id": name} | CASES[name][0]])).outcome == "correct"


def test_each_instruction_is_told_from_a_near_miss():
    assert [
        name for name, (_, good, bad) in CASES.items() if not follows(name, good) or follows(name, bad)
    ] == []


def test_every_instruction_of_the_current_edition_has_a_check():
    samples = dataset("ifbench", path=shared("data/ifbench")).samples
    IFBench().check(samples)
    assert len(samples) == 300
    assert {instruction["id"] for sample in samples for instruction in sample.gold} == CASES.keys()


def test_a_missing_library_is_named_before_any_request(monkeypatch):
    monkeypatch.setattr("hbench._extras.find_spec", lambda module: module != "emoji")
    with pytest.raises(InputError, match=r"needs emoji.*\[ifbench\]"):
        IFBench().check([pair("", [{"id": "format:emoji"}])[0]])


def test_the_authors_labels():
    folder = shared("data/ifbench")
    samples = {
        s.fields["question"]: s
        for s in dataset("ifbench", path=folder / "IFBench_test_2025-07.jsonl").samples
    }
    scores, differing = [], {}
    for strict, loose in zip(
        *(read_jsonl(folder / f"eval_results_{kind}.jsonl") for kind in ("strict", "loose")), strict=True
    ):
        scores.append(score := IFBench().score(samples[strict["prompt"]], pair(strict["response"], None)[1]))
        ours = score.answer, score.metrics["instruction_loose"][0]
        if ours != (strict["follow_instruction_list"], sum(loose["follow_instruction_list"])):
            differing[score.id] = strict["response"].split()[0]
    # These do start with a verb, which the authors' tagger took for something else.
    assert differing == {"257": "Conceive", "258": "Understand", "261": "Build"}
    assert (sum(s.score for s in scores), sum(s.metrics["prompt_loose"] for s in scores)) == (77 + 3, 88 + 3)
