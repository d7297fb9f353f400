"""Finds the part of a reply that holds its answer, and extracts an answer that is a word or a phrase."""

import re
import unicodedata
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from hbench.models.reasoning import split_reasoning

WINDOW = 400  # characters read on one side of a marker
MOST_MARKERS = 100  # a reply stuck in a loop is read no further back than this

CJK = "\u3040-\u30ff\u3400-\u4dbf\u4e00-\u9fff"
BOLD = re.compile(r"\*\*([^*\n]{1,200})\*\*")
QUALIFIER = (
    r"(?:most|likely|probably|clearly|definitely|certainly|obviously|therefore|thus|then|actually|indeed"
    r"|simply|just|still|instead|really|now|also|i think|i believe|应该|应当|就|则|即)"
)

_ANSWER = (
    r"(?<![a-z])(?:answer|ans|antwort|respuesta|réponse|risposta|resposta|ответ)"
    r"(?: (?:to|for) (?:this|the|your|that|question|part)(?: [\w()]{1,12}){1,3}?| here| cor\w{4,6})?"
)
_VERB = r"(?:is|(?:would|should|must|will|has to|seems to|appears to) be|ist|lautet|est?(?: la)?|è|é)"
_MARKER = re.compile(
    rf"{_ANSWER}(?:[*_\"'\]]{{0,3}} {{0,2}}(?:[:=→]|->|[-–—] )|'s\b"
    rf"|[*_]{{0,3}},? (?:{QUALIFIER},? )?{_VERB}\b)"
    r"|^[#*_ ]{0,8}(?:(?:final|correct) )?answer[*_ ]{0,4}$|<answer>"
    r"|(?:答案|答え|正解|정답)[*】\]]{0,2}(?:应该|应当|应|就|选项)? ?"
    r"(?:[是为為选:は은]|(?<=[】\]])|(?=[A-Z\d(]))"
    rf"|(?<![{CJK}])答:",
    re.IGNORECASE | re.MULTILINE,
)
# What turns "the answer is" into something other than the reply's own claim.
_DISOWNED = re.compile(
    r"(?:\b(?:if|whether|unless|suppose|assume|assuming|(?:not|n't) (?:think|believe|say|mean|sure)"
    r"|(?:might|may|could|some|many|people|students|often) (?:think|say|assume|guess|believe))"
    r"(?: that)?(?: the| my| our)?(?: correct| right| final)?"
    r"|\b(?:incorrect|wrong|tempting)|错误的?|有人认为|误以为|如果|假设|若)[ *]{0,3}$",
    re.IGNORECASE,
)
_CONDITION = re.compile(r"\b(?:if|otherwise|had)\b[^.\n]*$", re.IGNORECASE)
_CORRECTS = re.compile(
    r"\b(?:wait|actually|no|sorry|correction|oops|on second thoughts?|on reflection)\b[,.:!—\- ]{1,4}"
    r"(?:(?:no|wait|actually|i think)[,.]? ){0,3}"
    r"(?:it(?:'s| is| should be| must be)|that should be|make that|i meant?)?"
    r"|\bnot \(?[A-Z]\)?[,;.]? (?:but(?: rather)?|it(?:'s| is))"
    r"|(?:不对|等等|更正|错了)[,。!:]?(?:应该|应)?[是为选]|而是",
    re.IGNORECASE,
)
_RETRACTS = re.compile(
    r"\b(?:wait|oops|correction|on second thoughts?)[,.:!—]+(?: (?:that's|that is) (?:wrong|not right)[,.])?",
    re.IGNORECASE,
)
# A sign is an ornament only before something else, and a dash only where it cannot be a minus.
_ORNAMENT = (
    r"(?:[✅✔✓☑👉➡→⇒•]\ufe0f?|[-=]>|#{2,4} |(?<=\n)> )(?= ?[\w*$\\]| ?\(\w)"
    rf"|[-–—] (?=\*\*|\(?(?-i:[A-Z])|[a-z]{{4}}|[{CJK}])"
)
_LEAD = re.compile(rf"(?:[\s:,*_`]|{_ORNAMENT}|{QUALIFIER}(?![a-z])){{0,40}}", re.IGNORECASE)

_NEW_QUESTION = re.compile(
    r"\n[ \t]{0,4}(?:\[Question\]|(?:Question|Q|Problem|User|Human|问题|题目|问)(?: ?\d{1,3})? ?:)"
    r"|(?:(?<=\D\.)|(?<=\b[A-Z])) Question:"
    r"|\n(?=[^\n]{1,300}\?\s{1,3}(?:Options:\n)?\(?A[.)][^\n]{0,200}\n\(?B[.)])"
    r"|\nThe following are multiple choice|\n以下是.{0,30}选择题"
)
END_TOKEN = re.compile(
    r"(?:<\|(?:im_end|endoftext|eot_id|end_of_text|end|return)\|>|<end_of_turn>|</s>)(?![\"'])"
)
_PREAMBLE = re.compile(
    r"(?:#|(?:sure|ok|okay|certainly|of course|alright|let's|let me|let us|here|first|i'll|i will|we need"
    r"|we are|to (?:solve|answer|find|determine))\b|好的|让我)\D{0,160}",
    re.IGNORECASE,
)
_REFUSAL = re.compile(
    r"(?:\b(?:can ?not|can't|won't|couldn't|unable to|not able to|refuse to|impossible to)"
    r" (?:\w{1,12}ly )?(?:answer|help|assist|solve|provide|determine|be determined"
    r"|say|tell|choose|decide|comply)"
    r"|\b(?:(?:do not|don't) know|not sure|not certain|unsure|no idea|hard to say|as an ai)"
    r"|\b(?:not enough|insufficient) information|无法(?:回答|确定|判断|提供)|不知道|不确定|不能回答)"
    r"(?![^.。\n]{0,80}(?:\bbut\b|但))",
    re.IGNORECASE,
)
_SENTENCE_END = re.compile(r"[.!?][*\"')]{0,3}(?=\s)|[。\n]")
_BOX = re.compile(r"\\(?:boxed|fbox|framebox)\s{0,3}\{")
_BARE_BOX = re.compile(r"(?<=\\boxed) (\w{1,20})(?=[$\s]|\\[)\]]|$)")
_BRACE = re.compile(r"\\[\\{}]|[{}]")
_LATEX_TEXT = re.compile(
    r"\\(?:text(?:bf|it|rm|tt)?|math(?:bf|rm|it|sf)|mbox|boldsymbol|bm)\s?\{([^{}]{0,400})\}"
)
_DROPPED = re.compile(r"\\[()\[\]]|[`\"$「」『』《》]|'(?!'?\()|(?<!\d)\*|\*(?!\d)|(?<=\d),(?=\d{3}(?!\d))")
_INITIAL_STOP = re.compile(r"(?<=\b[^\W\d])\.(?=[^\W\d]\b)")
_SPACED = re.compile(r"[!?;。、_]|[,:](?!\d)|(?<!\d)[,:]|\.(?!\d)|(?<=[^\W\d])[-–—.](?=\w)")
_NEEDLESS_SPACE = re.compile(rf" (?=[^\w]|[{CJK}])|(?<=[^\w]|[{CJK}]) ")
_BRACKETED = re.compile(r"[(\[]([\w ]+)[)\]]")
_SEQUENCE = re.compile(r"""[(\[{](?=.*,)(?=.*[\d'"]).*[)\]}]""")
_ARTICLE = re.compile(r"^(?:a|an|the) (?=\w)")
_REASON = re.compile(r",? (?:because|since|as it|which)\b| \(| [-–—] |,因为")
_FENCED = re.compile(r"```\w{0,12}\n([^`]*)```")
_JSON_VALUE = re.compile(r'"([^"]+)" ?(?:}|, ?"\w+":|,?$)')
_POLAR = re.compile(
    r"\W{0,8}(?:(yes|true|valid|是的?|对|正确)|(no|false|invalid|否|不[是对]?|不正确|错误?))"
    r"(?=[*_\"'}]{0,3}(?:[ ]{0,2}(?:[^\w\s/]|\n|$)| (?:because|since|as|it|the|he|she|they|this|that)\b))",
    re.IGNORECASE,
)
_ENDS_POLAR = re.compile(r"(?:\bis|\bto|\bso|[:=,]) \W{0,3}(yes|no|true|false|valid|invalid)\W{0,4}$", re.I)
_POLAR_PAIRS = (("yes", "no"), ("true", "false"), ("valid", "invalid"))


class _PlainForms(dict[int, str]):
    """NFKC a character at a time, except where that would change a value: 10² is not 102, nor 1½ 11/2."""

    def __missing__(self, code: int) -> str:
        character = chr(code)
        kind, plain = unicodedata.decomposition(character), unicodedata.normalize("NFKC", character)
        if kind.startswith("<super>"):
            plain = character
        elif kind.startswith("<fraction>"):
            plain = " " + plain.replace("\u2044", "/")
        self[code] = plain
        return plain


_PLAIN = _PlainForms(
    str.maketrans({"−": "-", "’": "'", "‘": "'", "“": '"', "”": '"', "\u2009": "\u202f", "\u202f": "\u202f"})
    | dict.fromkeys(map(ord, "\r\u200b\ufeff"), "")
)


def plain(text: str) -> str:
    """The text with full-width and other variant characters in their ordinary forms."""
    return text.translate(_PLAIN)


@dataclass(frozen=True)
class Statement:
    """What follows one answer marker."""

    at: int
    text: str
    boxed: bool = False


def answer_part(reply: str, cut_off: bool = False) -> tuple[str, bool]:
    """The reply without its reasoning or any run-on into a new question, and whether that part is cut off."""
    text = plain(split_reasoning(reply)[1]).strip()
    text = text.replace("<|begin_of_box|>", r"\boxed{").replace("<|end_of_box|>", "}")  # GLM's box
    text = _BARE_BOX.sub(r"{\1}", text)
    if end := END_TOKEN.search(text):
        text, cut_off = text[: end.start()].rstrip(), False
    for place, found in enumerate(_NEW_QUESTION.finditer(text)):
        before = text[: found.start()].rstrip()
        # A chat model may announce the question that it was asked before it answers.
        announced = before.endswith(":") or (_PREAMBLE.fullmatch(before) and not _MARKER.search(before))
        if place or not announced:
            return before, False
    return text, cut_off


def statements(text: str, *extra_markers: re.Pattern[str]) -> list[Statement]:
    """What each answer marker introduces, the last first, since a reply may correct itself."""
    found = [Statement(box.start, text[box].strip(), True) for box in deque(_boxes(text), MOST_MARKERS)]
    conditional = set()
    for pattern in (_MARKER, *extra_markers):
        for marker in deque(pattern.finditer(text), MOST_MARKERS):
            before = text[max(0, marker.start() - 80) : marker.start()]
            if _DISOWNED.search(before):
                continue
            if _CONDITION.search(before):
                conditional.add(marker.end())
            said = without_lead(text[marker.end() : marker.end() + WINDOW])
            found.append(Statement(marker.end(), said.partition("</answer>")[0]))
    # "If you meant France, the answer is B" counts only where nothing firmer is said.
    return sorted(found, key=lambda statement: (statement.at in conditional, -statement.at))


def corrections(text: str, start: int) -> Iterator[str]:
    """What follows each "wait, it's" or the like from `start` on, the last first."""
    for found in reversed(deque(_CORRECTS.finditer(text, start), MOST_MARKERS)):
        yield without_lead(text[found.end() : found.end() + WINDOW])


def last_retraction(text: str, start: int = 0) -> str:
    """What follows the last "wait," from `start` on, if there is one."""
    return "".join(without_lead(text[found.end() :]) for found in deque(_RETRACTS.finditer(text, start), 1))


def without_lead(text: str) -> str:
    """The text from its first word that says something."""
    lead = _LEAD.match(text)
    return text[lead.end() :] if lead else text


def last_boxed(text: str) -> str | None:
    """What the last complete, non-empty `\\boxed{}` holds."""
    boxes = deque(_boxes(text), 1)
    return text[boxes[0]].strip() if boxes else None


def _boxes(text: str) -> Iterator[slice]:
    """The contents of the innermost boxes."""
    starts = {found.end() for found in _BOX.finditer(text)}
    open_at: list[int] = []
    latest = -1
    for brace in _BRACE.finditer(text, min(starts, default=len(text) + 1) - 1):
        if brace[0] == "{":
            open_at.append(brace.end())
        elif brace[0] == "}" and open_at and (start := open_at.pop()) in starts and start > latest:
            latest = start
            if text[start : brace.start()].strip():
                yield slice(start, brace.start())


def first_sentence(text: str) -> str:
    end = _SENTENCE_END.search(text)
    return text[: end.end()].strip() if end else text


def last_sentences(text: str) -> list[str]:
    """The sentences at the reply's end, the last first."""
    tail = text[-4 * WINDOW :]
    cuts = [0, *(found.end() for found in _SENTENCE_END.finditer(tail)), len(tail)]
    sentences = (tail[start:end].strip() for start, end in pairwise(cuts))
    return [sentence[-WINDOW:] for sentence in sentences if any(map(str.isalnum, sentence))][::-1]


def declines(text: str) -> bool:
    """Whether the reply ends up refusing, or saying that it does not know."""
    return bool(_REFUSAL.search(text[-WINDOW // 2 :]))


def unwrapped(text: str) -> str:
    """The text without LaTeX's text commands."""
    return _LATEX_TEXT.sub(r"\1", text)


def _folded(text: str) -> str:
    # In pieces, because composing a long run of accents takes quadratic time.
    composed = "".join(unicodedata.normalize("NFC", text[at : at + 512]) for at in range(0, len(text), 512))
    return _INITIAL_STOP.sub("", _DROPPED.sub("", unwrapped(plain(composed)).casefold()))


def spaced(text: str) -> str:
    """The text in lower case, with one space for any punctuation that only parts words."""
    return " ".join(_SPACED.sub(" ", _folded(text)).split())


def normalise(text: str) -> str:
    """The form in which two answers are compared. Signs, symbols and decimal points stay: C is not C++."""
    is_sequence = _SEQUENCE.fullmatch(text.strip())  # [1, 2] is [1,2], but not (1, 2)
    words = spaced(text.replace(",", ", ") if is_sequence else text)
    if not is_sequence and (bracketed := _BRACKETED.fullmatch(words)):
        words = bracketed[1].strip()
    return _NEEDLESS_SPACE.sub("", _ARTICLE.sub("", words)) or "".join(text.split())


def mentions(phrase: str, text: str) -> Iterator[tuple[int, int]]:
    """Where `phrase` stands in a `spaced` text, other than inside a longer word or number."""
    body = _ARTICLE.sub("", spaced(phrase))
    if not body or body.replace(" ", "") not in text.replace(" ", ""):
        return
    letter = rf"[^\W{CJK}]"
    before = rf"(?<!{letter})" if re.match(letter, body) else ""
    after = rf"(?!{letter}|[+#](?!\d))" if re.match(letter, body[-1]) else ""
    if body[0].isdigit():
        before += r"(?<!\d[./:])(?<![^\d]-)(?<!^-)(?<![.^])"
    if body[-1].isdigit():
        after += r"(?![/:]\d|\.0{0,20}[1-9]|\^)"
    for found in re.finditer(before + re.escape(body).replace(r"\ ", " ?") + after, text):
        yield found.span()


def text_readings(reply: str, *, cut_off: bool = False) -> list[str]:
    """The reply's answer, then the same answer with more of its surroundings.

    Only the gold answer can tell whether "St. Louis" ends at the first full stop.
    """
    text, cut_off = answer_part(reply, cut_off)
    if fenced := _FENCED.fullmatch(text):
        text = fenced[1].strip()
    whole = [] if cut_off else [text]
    for statement in statements(text):
        if statement.boxed:
            return _tidied([statement.text, *whole])
        if line := _line_of(statement.text, text, statement.at):
            return _tidied([*_narrowed(line), *whole])
    first, newline, _ = text.partition("\n")
    if cut_off:
        return _tidied([first]) if newline and len(first.split()) <= 5 and first[-1] != ":" else []
    bold = BOLD.findall(text)
    if first.endswith(":"):
        first = text.rpartition("\n")[2]
    return _tidied([*(bold if len(bold) == 1 and not bold[0].endswith(":") else []), first, text])


def _line_of(said: str, text: str, at: int) -> str:
    line, newline, _ = said.partition("\n")
    if newline or not line:
        return line
    # The statement's window may have ended before its line did.
    start = text.find(line, at)
    return text[start:].partition("\n")[0].partition("</answer>")[0]


def _narrowed(line: str) -> list[str]:
    sentence = first_sentence(line)
    if quoted := _JSON_VALUE.match(line):
        return [quoted[1], line]
    return [_REASON.split(sentence, maxsplit=1)[0], sentence, line]


def _tidied(readings: list[str]) -> list[str]:
    tidied = (unwrapped(each).strip().removesuffix(".").strip("*`。 ") or each.strip() for each in readings)
    return list(dict.fromkeys(filter(None, tidied)))


def extract_text(reply: str, *, cut_off: bool = False) -> str | None:
    """The word or phrase that the reply gives as its answer."""
    return next(iter(text_readings(reply, cut_off=cut_off)), None)


def polar_pair(gold: str) -> tuple[str, str] | None:
    """The two possible answers, if `gold` is one of yes and no, true and false, or valid and invalid."""
    return next((pair for pair in _POLAR_PAIRS if normalise(gold) in pair), None)


def extract_polar(reply: str, *, cut_off: bool = False) -> bool | None:
    """Whether the reply says yes (or true, or valid) or the opposite; None if it says neither."""
    text, cut_off = answer_part(reply, cut_off)
    said = statements(text)
    places = [unwrapped(statement.text) for statement in said] + [text]
    if retraction := last_retraction(text, said[0].at if said else 0):
        places.insert(0, retraction)
    if not cut_off and not declines(text):
        for last in last_sentences(text)[:1]:
            ending = _ENDS_POLAR.search(last)
            places.append(ending[1] if ending else last)
    return next((bool(found[1]) for place in places if (found := _POLAR.match(place))), None)
