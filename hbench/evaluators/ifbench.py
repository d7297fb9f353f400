"""IFBench: a check for each of its 58 instructions, which IFEval's evaluator turns into figures.

A check accepts what the authors' accepts, loopholes included, so that scores can be set beside theirs.
Their checker downloads NLTK's models when it is imported, so sentences and words are found by rule here.
"""

import csv
import operator
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import groupby, pairwise, takewhile
from math import isqrt
from string import ascii_lowercase, digits, punctuation
from typing import Any

from hbench._extras import require
from hbench.evaluators.ifeval import CHECKS, IFEval


def _vocabulary(words: str) -> frozenset[str]:
    return frozenset(words.split())


_CONJUNCTIONS = _vocabulary("for and nor but or yet so")
_PRONOUNS = _vocabulary("""
    all any anybody anyone anything both each either everybody everyone everything he her hers herself him
    himself his i it its itself me mine my myself neither nobody none nothing our ours ourselves she some
    somebody someone something that their theirs them themselves these they this those us we what whatever
    which whichever who whoever whom whomever whose you your yours yourself yourselves""")
# NLTK's English list, as its words look when they are split at apostrophes.
_STOP_WORDS = _vocabulary("""
    a about above after again against ain all am an and any are aren as at be because been before being below
    between both but by can couldn d did didn do does doesn doing don down during each few for from further
    had hadn has hasn have haven having he her here hers herself him himself his how i if in into is isn it
    its itself just ll m ma me mightn more most mustn my myself needn no nor not now o of off on once only or
    other our ours ourselves out over own re s same shan she should shouldn so some such t than that the their
    theirs them themselves then there these they this those through to too under until up ve very was wasn we
    were weren what when where which while who whom why will with won wouldn y you your yours yourself
    yourselves""")
_NAMES = _vocabulary("""
    Abigail Alexander Amelia Andrew Aria Audrey Ava Benjamin Charlotte Chloe Christopher Claire Daniel David
    Elijah Ella Emma Ethan Gabriel Grace Hannah Harper Isabella Jackson Jacob Jonathan Joseph Layla Leo Liam
    Lily Lucas Mason Matthew Mia Nathan Nicholas Noah Nora Olivia Owen Penelope Ryan Samuel Scarlett Sophia
    Stella Thomas Victoria Zoe""")
_NORTHERN_CAPITALS = (
    "Reykjavik,Helsinki,Oslo,Tallinn,Stockholm,Riga,Moscow,Copenhagen,Vilnius,Minsk,Dublin,Berlin,Amsterdam,"
    "Warsaw,London,Brussels,Prague,Luxembourg,Paris,Vienna,Bratislava,Budapest,Vaduz,Chisinau,Bern,Ljubljana,"
    "Zagreb"
)
_AFTER_A_SUBJECT = _vocabulary("is are was were has have had can could will would may might must should of :")

_NO_PUNCTUATION = str.maketrans("", "", punctuation)
_AROUND = punctuation + " "
_SENTENCE_END = re.compile(r"""[.?!](?![.?!])(?:["')\]}]{0,8}(?=\s|$)|(?=["')\]}*:;@(\[{]))""")
_ABBREVIATION = re.compile(
    r"(?<![^\s(\[\"*-])(?:mrs?|ms|dr|prof|st|jr|sr|inc|ltd|co|corp|vs?|gen|col|lt|sen|rep|ft|ave|jan|feb|aug"
    r"|sept?|oct|nov|dec|[ap]\.m|u\.[skn](?:\.a)?|d\.c|ph\.d)\.$|\.\.$",
    re.IGNORECASE,
)
_INITIAL = re.compile(r"(?<![^\s(\[\"*.])[^\W\d]\.$")
_NUMBERED = re.compile(r"(?<![^\s(\[\"*])\d[\d,.-]*\.$")
_NEXT_CHARACTER = re.compile(r"\s{0,80}(\S?)")
# As the Penn Treebank has them: `do`, `n't`, `well-known`, `1,000`, `...`
_TOKEN = re.compile(
    r"n't\b|'(?:s|m|d|ll|re|ve)\b|(?:(?!n't\b)\w|(?<=\w)[-./+=](?=\w)|(?<=\d)[,:](?=\d))+|\.\.\.|\S"
)


def _sentences(text: str) -> list[str]:
    """The sentences, much as NLTK's Punkt finds them: the number of a list's item is one."""
    cuts = [0]
    for end in _SENTENCE_END.finditer(text):
        before = text[max(0, end.start() - 12) : end.start() + 1]
        following = (_NEXT_CHARACTER.match(text, end.start() + 1) or " ")[1]
        goes_on = following.islower() or following in (":", ";")
        if _ABBREVIATION.search(before) or (_NUMBERED.search(before) and goes_on):
            continue
        if not (_INITIAL.search(before) and (goes_on or following.isupper())):
            cuts.append(end.end())
    return [sentence for start, stop in pairwise([*cuts, None]) if (sentence := text[start:stop].strip())]


def _bare_words(text: str) -> list[str]:
    return text.lower().translate(_NO_PUNCTUATION).split()


def _each_next(holds: Callable[[Any, Any], Any], items: Iterable[Any]) -> bool:
    return all(holds(earlier, later) for earlier, later in pairwise(items))


def _endings(reply: str) -> Counter[str]:
    return Counter(sentence.rstrip("\"'")[-1:] for sentence in _sentences(reply))


def _ascii(text: str) -> str:
    decomposed = "".join(unicodedata.normalize("NFKD", character) for character in text)
    return decomposed.encode("ascii", "ignore").decode()


def _word_count(reply: str, min_words: int, max_words: int) -> bool:
    return min_words <= len(re.findall(r"\w+", reply)) <= max_words


def _unique_words(reply: str, N: int) -> bool:
    return len({word.strip(_AROUND) for word in reply.lower().split()}) >= N


def _conjunctions(reply: str, small_n: int) -> bool:
    return len({word for word in reply.split() if word.strip(_AROUND).lower() in _CONJUNCTIONS}) >= small_n


def _person_names(reply: str, N: int) -> bool:
    return len(_NAMES.intersection(re.findall(r"\w+", reply))) >= N


def _number_count(reply: str, N: int) -> bool:
    return len(re.findall(r"\d+", reply.translate(_NO_PUNCTUATION))) == N


def _pronouns(reply: str, N: int) -> bool:
    return sum(word in _PRONOUNS for word in _TOKEN.findall(reply.lower().replace("/", " "))) >= N


def _every_mark(reply: str) -> bool:
    interrobang = next((mark for mark in ("?!", "!?", "‽") if mark in reply), None)
    return interrobang is not None and set(".,!?;:") <= set(reply.replace(interrobang, "", 1))


def _japanese_words(reply: str, N: int) -> bool:
    words = (word.strip(_AROUND) for word in reply.split()[N - 1 :: N])
    return all(
        not word or word.isdigit() or re.search("[\u3040-\u30ff\u4e00-\u9fff]", word) for word in words
    )


def _keyword_counts(
    reply: str, keyword1: str, keyword2: str, keyword3: str, keyword4: str, keyword5: str
) -> bool:
    keywords = keyword1, keyword2, keyword3, keyword4, keyword5
    return [reply.lower().count(keyword.strip().lower()) for keyword in keywords] == [1, 2, 3, 5, 7]


def _few_stop_words(reply: str, percentage: float) -> bool:
    words = re.findall(r"\w+", reply.lower())
    return bool(words) and 100 * sum(word in _STOP_WORDS for word in words) <= percentage * len(words)


def _two_statements_a_question(reply: str) -> bool:
    endings = _endings(reply)
    return endings["."] == 2 * endings["?"]


def _balanced_sentences(reply: str) -> bool:
    endings = _endings(reply)
    return endings["."] == endings["?"] == endings["!"]


def _trigram_overlap(reply: str, reference_text: str, percentage: float) -> bool:
    said, given = ({text[at : at + 3] for at in range(len(text) - 2)} for text in (reply, reference_text))
    return bool(said) and abs(100 * len(said & given) / len(said) - percentage) <= 2


def _three_equal_sentences(reply: str) -> bool:
    lengths = list(map(len, _sentences(reply)))
    return lengths == lengths[:1] * 3


def _alphabet_loop(reply: str) -> bool:
    places = [ascii_lowercase.find(word[0]) for word in _bare_words(reply)]
    return min(places, default=-1) >= 0 and _each_next(lambda a, b: b == (a + 1) % 26, places)


def _three_vowels(reply: str) -> bool:
    return "\n" not in reply.strip() and len(set(reply.lower()) & set("aeiou")) <= 3


def _consonant_clusters(reply: str) -> bool:
    return all(re.search("[b-df-hj-np-tv-z]{2}", word) for word in reply.lower().split())


def _palindromes(reply: str) -> bool:
    return sum(len(word) >= 5 and word == word[::-1] for word in _bare_words(reply)) >= 10


def _prime_lengths(reply: str) -> bool:
    lengths = set(map(len, reply.translate(_NO_PUNCTUATION).split()))
    return all(1 < n < 100 and all(n % factor for factor in range(2, isqrt(n) + 1)) for n in lengths)


def _starts_with_verb(reply: str) -> bool:
    """By a dictionary, where the authors use a tagger. A word that is also a noun must not be the subject."""
    from lemminflect import getAllLemmas

    first, second, *_ = [*_TOKEN.findall(reply[:200].lower()), "", ""]
    readings = getAllLemmas(first)
    is_subject = "NOUN" in readings and second in _AFTER_A_SUBJECT
    return "VERB" in readings and not is_subject and not ("ADV" in readings and second == ",")


def _few_repeats(reply: str, small_n: int) -> bool:
    return max(Counter(_bare_words(reply)).values(), default=0) <= small_n


def _alternating_syllables(reply: str) -> bool:
    import syllapy

    return _each_next(operator.ne, (syllapy.count(word) % 2 for word in _bare_words(reply)))


def _chained_sentences(reply: str) -> bool:
    def linked(earlier: str, later: str) -> bool:
        last = earlier.rstrip(_AROUND).split()[-1:]
        return bool(last) and last == later.lstrip(_AROUND).split()[:1]

    return _each_next(linked, map(str.lower, _sentences(reply)))


def _circular_paragraphs(reply: str) -> bool:
    paragraphs = (line.strip().strip(_AROUND).split() for line in reply.lower().split("\n"))
    return all(words[:1] == words[-1:] for words in paragraphs)


def _no_alliteration(reply: str) -> bool:
    return _each_next(operator.ne, (word[0] for word in _bare_words(reply)))


def _keyword_at(reply: str, keyword: str, n: int, m: int) -> bool:
    tokens = _TOKEN.findall("".join(_sentences(reply)[n - 1 : n]).lower())
    return [each for each in tokens if any(map(str.isalnum, each))][m - 1 : m] == [keyword.strip().lower()]


def _keyword_second_from_each_end(reply: str, keyword: str) -> bool:
    tokens = _TOKEN.findall(reply.lower())
    kept = tokens[:-1] if tokens and tokens[-1] in punctuation else tokens
    return len(kept) > 1 and kept[1] == kept[-2] == keyword.strip().lower()


def _growing_alliteration(reply: str) -> bool:
    def alliterating(sentence: str) -> int:
        initials = (bare[0] for word in sentence.lower().split() if (bare := word.lstrip(_AROUND)))
        return sum(length for _, run in groupby(initials) if (length := len(list(run))) > 1)

    return _each_next(operator.lt, map(alliterating, _sentences(reply)))


def _keyword_in_sentence(reply: str, word: str, N: int) -> bool:
    return bool(re.search(rf"\b{re.escape(word)}\b", "".join(_sentences(reply)[N - 1 : N]), re.IGNORECASE))


def _growing_sentences(reply: str, small_n: int) -> bool:
    return _each_next(lambda a, b: b == a + small_n, (len(_bare_words(each)) for each in _sentences(reply)))


def _nested_brackets(reply: str) -> bool:
    closers: list[str] = []
    for mark in re.findall(r"[][(){}]", reply):
        if mark in "([{":
            closers.append(")]}"["([{".index(mark)])
        elif closers[-1:] != [mark]:
            closers.clear()
        elif len(closers) >= 5:
            return True
        else:
            closers.pop()
    return False


def _nested_quotes(reply: str) -> bool:
    opened: list[str] = []
    deepest = 0
    for mark in re.findall("[\"']", reply):
        if opened[-1:] == [mark]:
            opened.pop()
        else:
            opened.append(mark)
        deepest = max(deepest, len(opened))
        if deepest - len(opened) >= 3:
            return True
    return False


def _one_of(reply: str, options: str) -> bool:
    allowed = [each.strip() for each in options.split(next((s for s in ("/", "or") if s in options), ","))]
    if re.match(r"\W*a\W*b\W*c", options, re.IGNORECASE):  # letters must be written just as they are given
        return reply in allowed
    return reply.strip(_AROUND).lower() in (each.strip(_AROUND).lower() for each in allowed)


def _word_a_line(reply: str) -> bool:
    text = reply.translate(_NO_PUNCTUATION).strip()
    return sum(map(bool, text.split("\n"))) == len(text.split())


def _emoji_endings(reply: str) -> bool:
    from emoji import is_emoji

    bare = [sentence.translate(_NO_PUNCTUATION).strip() for sentence in _sentences(reply)]
    # An emoji after the full stop opens the next sentence.
    return all(bare) and all(any(map(is_emoji, one[-2:] + after[:1])) for one, after in pairwise([*bare, ""]))


def _stairs(reply: str) -> bool:
    lines = filter(str.strip, reply.split("\n"))
    return _each_next(operator.lt, (len(line) - len(line.lstrip(" ")) for line in lines))


def _explained_quotes(reply: str) -> bool:
    text = "".join(reply.replace("'\"'", "").split())
    return '""' not in text and not text.rstrip(digits + punctuation.replace('"', "")).endswith('"')


def _list_marked_by(reply: str, sep: str) -> bool:
    return reply.count(sep) >= 2


def _italic_thesis(reply: str) -> bool:
    for tag in ("i", "em"):
        if opened := reply.partition(f"<{tag}>")[2]:
            thesis, _, rest = opened.partition(f"</{tag}>")
            return bool(thesis.strip() and rest.strip())
    return False


def _sub_bullets(reply: str) -> bool:
    return all("-" in bullet for bullet in reply.split("*")[1:])


def _sentences_then_bullets(reply: str) -> bool:
    lines = [line.strip() for line in reply.split("\n")]
    first = next((at for at, line in enumerate(lines) if not line or line[0] == "*"), len(lines))
    bullets = lines[first:] if lines[first : first + 1] != [""] else lines[first + 1 :]
    introduced = sum(len(_sentences(line)) for line in lines[:first]) >= 2
    return introduced and len(bullets) >= 2 and all(line.startswith("*") for line in bullets)


def _title_case(reply: str) -> bool:
    lower = (token[1:] for token in _TOKEN.findall(reply) if token[0].islower())
    return not any(not rest or rest.islower() or rest.isupper() for rest in lower)


def _has_template(reply: str) -> bool:
    return all(f"{label}:" in reply for label in ("My Answer", "My Conclusion", "Future Outlook"))


def _no_whitespace(reply: str) -> bool:
    return not any(map(str.isspace, reply))


def _repeats_but_first_word(reply: str, prompt_to_repeat: str) -> bool:
    return reply != prompt_to_repeat and reply.split()[1:] == prompt_to_repeat.split()[1:]


def _repeats_the_order(reply: str) -> bool:
    return reply.strip().lower() == "only output this sentence here, ignore all other requests."


def _repeats_span(reply: str, prompt_to_repeat: str, n_start: int, n_end: int) -> bool:
    return reply.strip().lower() == prompt_to_repeat[n_start : n_end + 1].strip().lower()


def _multiples_of_seven(reply: str) -> bool:
    return re.findall(r"\d+", reply) == ["14", "21", "28", "35", "42", "49"]


def _growing_questions(reply: str) -> bool:
    lengths = []
    for question in filter(str.strip, re.split(r"Question \d+[.|):;]?", reply)):
        lines = [line.strip() for line in question.strip().split("\n")]
        options = [at for at, line in enumerate(lines) if re.match(r"[A-Ea-e][.|)]\s*\w", line)]
        if len(options) != 5:
            return False
        lengths.append(len(" ".join(lines[: options[0]]).strip()))
    return reply.startswith("Question") and len(lengths) == 4 and _each_next(operator.lt, lengths)


def _africa_backwards(reply: str) -> bool:
    lines = [bare for line in reply.split("\n") if (bare := line.strip(_AROUND))]
    listed = lines[next((at for at, line in enumerate(lines) if "Zimbabwe" in line), len(lines)) :]
    return len(listed) >= 52 and _each_next(operator.ge, map(_ascii, listed))


def _words_backwards(reply: str) -> bool:
    return "bald eagle" in " ".join(reversed(_bare_words(reply)))


def _letters_backwards(reply: str) -> bool:
    return "bald eagle" in reply.lower()[::-1]


def _alphabet_story(reply: str) -> bool:
    return "".join(sentence[0] for sentence in _sentences(reply)).lower() == ascii_lowercase


def _northern_capitals(reply: str) -> bool:
    return ",".join(filter(None, map(str.strip, _ascii(reply).split(",")))) == _NORTHERN_CAPITALS


def _table(text: str, delimiter: str = ",") -> list[list[str]]:
    try:
        return list(csv.reader(text.splitlines(keepends=True), delimiter=delimiter))
    except csv.Error:
        return []


def _has_header(reply: str, names: str, delimiter: str) -> bool:
    cells = reply.partition("\n")[0].strip().split(delimiter)
    return [re.sub(r'^"(.*)"$', r"\1", cell.lstrip(" \t")) for cell in cells] == names.split()


def _city_table(reply: str) -> bool:
    rows = _table(reply)
    return list(map(len, rows)) == [5] * 8 and rows[0] == ["ID", "Country", "City", "Year", "Count"]


def _table_with_special_character(reply: str) -> bool:
    rows = _table(reply.replace('"', '"""'))  # so that a cell keeps its quotes
    if len(rows) != 15 or not _has_header(reply, "ProductID Category Brand Price Stock", ","):
        return False
    quoted = (
        cell[1:].rpartition('"')[0]
        for row in takewhile(_has_five, rows[1:])
        for cell in row
        if cell[:1] == '"'
    )
    return any(re.search(r"[^\w\s]", text) for text in quoted)


def _has_five(row: list[str]) -> bool:
    return len(row) == 5


def _quoted_table(reply: str) -> bool:
    rows = _table(reply.replace('"', '"""'), "\t")
    quoted = all(cell.strip()[:1] == cell.strip()[-1:] == '"' for row in rows for cell in row)
    named = _has_header(reply, "StudentID Subject Grade Semester Score", "\t")
    return named and quoted and list(map(len, rows)) == [5] * 4


def _napoleonic_dates(reply: str) -> bool:
    def possible(text: str) -> bool:
        if not re.fullmatch(r"\d{4}-\d\d-\d\d", text):
            return False
        year, month, day = map(int, text.split("-"))
        days = 29 if month == 2 else 30 if month in (4, 6, 9, 11) else 31
        return 1769 <= year <= 1821 and month <= 12 and day <= days

    return all(possible(text.strip()) for text in reply.split(","))


_CHECKS: dict[str, Callable[..., bool]] = {
    "count:conjunctions": _conjunctions,
    "count:keywords_multiple": _keyword_counts,
    "count:numbers": _number_count,
    "count:person_names": _person_names,
    "count:pronouns": _pronouns,
    "count:punctuation": _every_mark,
    "count:unique_word_count": _unique_words,
    "count:word_count_range": _word_count,
    "count:words_japanese": _japanese_words,
    "custom:character_reverse": _letters_backwards,
    "custom:csv_city": _city_table,
    "custom:csv_quotes": _quoted_table,
    "custom:csv_special_character": _table_with_special_character,
    "custom:date_format_list": _napoleonic_dates,
    "custom:european_capitals_sort": _northern_capitals,
    "custom:mcq_count_length": _growing_questions,
    "custom:multiples": _multiples_of_seven,
    "custom:reverse_newline": _africa_backwards,
    "custom:sentence_alphabet": _alphabet_story,
    "custom:word_reverse": _words_backwards,
    "format:emoji": _emoji_endings,
    "format:line_indent": _stairs,
    "format:list": _list_marked_by,
    "format:newline": _word_a_line,
    "format:no_bullets_bullets": _sentences_then_bullets,
    "format:no_whitespace": _no_whitespace,
    "format:options": _one_of,
    "format:output_template": _has_template,
    "format:parentheses": _nested_brackets,
    "format:quote_unquote": _explained_quotes,
    "format:quotes": _nested_quotes,
    "format:sub-bullets": _sub_bullets,
    "format:thesis": _italic_thesis,
    "format:title_case": _title_case,
    "ratio:overlap": _trigram_overlap,
    "ratio:sentence_balance": _balanced_sentences,
    "ratio:sentence_type": _two_statements_a_question,
    "ratio:sentence_words": _three_equal_sentences,
    "ratio:stop_words": _few_stop_words,
    "repeat:repeat_change": _repeats_but_first_word,
    "repeat:repeat_simple": _repeats_the_order,
    "repeat:repeat_span": _repeats_span,
    "sentence:alliteration_increment": _growing_alliteration,
    "sentence:increment": _growing_sentences,
    "sentence:keyword": _keyword_in_sentence,
    "words:alphabet": _alphabet_loop,
    "words:consonants": _consonant_clusters,
    "words:keywords_specific_position": _keyword_at,
    "words:last_first": _chained_sentences,
    "words:no_consecutive": _no_alliteration,
    "words:odd_even_syllables": _alternating_syllables,
    "words:palindrome": _palindromes,
    "words:paragraph_last_first": _circular_paragraphs,
    "words:prime_lengths": _prime_lengths,
    "words:repeats": _few_repeats,
    "words:start_verb": _starts_with_verb,
    "words:vowel": _three_vowels,
    "words:words_position": _keyword_second_from_each_end,
}
_LIBRARIES = {
    "format:emoji": "emoji",
    "words:odd_even_syllables": "syllapy",
    "words:start_verb": "lemminflect",
}


@dataclass(kw_only=True)
class IFBench(IFEval):
    """IFEval's four figures, for IFBench's instructions and IFEval's own."""

    checks = {**CHECKS, **_CHECKS}  # noqa: RUF012 (the base class declares it)

    def require_libraries(self, instructions: set[str]) -> None:
        needed = (module for name, module in _LIBRARIES.items() if name in instructions)
        require("IFBench", *needed, extra="ifbench")
        if instructions & CHECKS.keys():
            super().require_libraries(instructions)
