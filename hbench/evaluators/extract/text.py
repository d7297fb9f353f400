"""Finds the part of a reply that holds its answer, and extracts an answer that is a word or a phrase."""

import re
import unicodedata
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from hbench.evaluators.extract.boxes import last_boxes
from hbench.models.reasoning import split_reasoning

WINDOW = 400  # characters read on one side of a marker
MOST_MARKERS = 100  # a reply stuck in a loop is read no further back than this
_MOST_RESTATEMENTS = 3

CJK = "\u3040-\u30ff\u3400-\u4dbf\u4e00-\u9fff"
# `**Paris**`; not `2 ** 3`
BOLD = re.compile(r"\*\*([^*\n]{1,200})\*\*")
QUALIFIER = (
    r"(?:most|likely|probably|clearly|definitely|certainly|obviously|therefore|thus|then|actually|indeed"
    r"|simply|just|still|instead|really|now|also|i think|i believe|应该|应当|就|则|即)"
)

_ANSWER = (
    r"(?<![a-z])(?:answer|ans|antwort|respuesta|réponse|risposta|resposta|ответ)"
    r"(?: (?:to|for) (?:this|the|your|that|question|part)(?: [\w()]{1,12}){1,3}?| here| cor\w{4,6})?"
    r"(?: \([a-z ]{2,30}\)|,? in (?:digits|words|figures|numbers),?)?"
)
_VERB = r"(?:is|(?:would|should|must|will|has to|seems to|appears to) be|ist|lautet|est?(?: la)?|è|é)"
# `Answer:`, `the answer to this question is`, `answer (in digits) is`, `<answer>`, `答案是`;
# not `answered`
_MARKER = re.compile(
    rf"{_ANSWER}(?:[*_\"'\]]{{0,3}} {{0,2}}(?:[:=→]|->|[-–—] )|'s\b"
    rf"|[*_]{{0,3}},? (?:{QUALIFIER},? )?{_VERB}\b)"
    r"|^[#*_ ]{0,8}(?:(?:final|correct) )?answer[*_ ]{0,4}$|<answer>"
    r"|(?:答案|答え|正解|정답)[*】\]]{0,2}(?:应该|应当|应|就|选项)? ?"
    r"(?:[是为係选:は은]|(?<=[】\]])|(?=[A-Z\d(]))"
    rf"|(?<![{CJK}])答:",
    re.IGNORECASE | re.MULTILINE,
)
# What makes a marker after it someone else's claim: `if the `, `I don't think the `, `a wrong `;
# not `So the `
_DISOWNED = re.compile(
    r"(?:\b(?:if|whether|unless|suppose|assume|assuming|(?:not|\w+n't) (?:think|believe|say|mean|sure)"
    r"|(?:might|may|could|some|many|people|students|often) (?:think|say|assume|guess|believe))"
    r"(?: that)?(?: the| my| our)?(?: correct| right| final)?"
    r"|\b(?:incorrect|wrong|tempting)|错误的?|有人认为|误以为|如果|假设|若)[ *]{0,3}$",
    re.IGNORECASE,
)
# `If you meant France, the `; not `If so, good. The `
_CONDITION = re.compile(r"\b(?:if|otherwise|had)\b[^.\n]*$", re.IGNORECASE)
# `Wait, it's`, `Sorry, I meant`, `not A but`, `不对,应该是`; not `nothing`
_CORRECTS = re.compile(
    r"\b(?:wait|actually|no|sorry|correction|oops|on second thoughts?|on reflection)\b[,.:!—\- ]{1,4}"
    r"(?:(?:no|wait|actually|i think)[,.]? ){0,3}"
    r"(?:it(?:'s| is| should be| must be)|that should be|make that|i meant?)?"
    r"|\bnot \(?[A-Z]\)?[,;.]? (?:but(?: rather)?|it(?:'s| is))"
    r"|(?:不对|等等|更正|错了)[,。!:]?(?:应该|应)?[是为选]|而是",
    re.IGNORECASE,
)
# `Wait, that's wrong.`, `On second thought,`; not `they wait here`
_RETRACTS = re.compile(
    r"\b(?:wait|oops|correction|on second thoughts?)[,.:!—]+(?: (?:that's|that is) (?:wrong|not right)[,.])?",
    re.IGNORECASE,
)
# `no. It is Lyon.`, `I meant Lyon`; not `it's correct`
_REPLACES = re.compile(r"(?:no[,.!] it(?:'s| is)|it should be|I meant) ([^\n]{1,40})", re.IGNORECASE)
# A sign is an ornament only before something else, and a dash only where it cannot be a minus.
_ORNAMENT = (
    r"(?:[✅✔✓☑👉➡→⇒•]\ufe0f?|[-=]>|#{2,4} |(?<=\n)> )(?= ?[\w*$\\]| ?\(\w)"
    rf"|[-–—] (?=\*\*|\(?(?-i:[A-Z])|[a-z]{{4}}|[{CJK}])"
)
# What may stand between a marker and its answer: `: **`, ` most likely `, `✅ B`; not `-5`
_LEAD = re.compile(rf"(?:[\s:,*_`]|{_ORNAMENT}|{QUALIFIER}(?![a-z])){{0,40}}", re.IGNORECASE)

# `⏎Question 2:`, `B Question:`, `⏎And of Italy?⏎A. Rome⏎B. Oslo`; not `Read the Question: it`
_NEW_QUESTION = re.compile(
    r"\n[ \t]{0,4}(?:\[Question\]|(?:Question|Q|Problem|User|Human|问题|题目|问)(?: ?\d{1,3})? ?:)"
    r"|(?:(?<=\D\.)|(?<=\b[A-Z])) Question:"
    r"|\n(?=[^\n]{1,300}\?\s{1,3}(?:Options:\n)?\(?A[.)][^\n]{0,200}\n\(?B[.)])"
    r"|\nThe following are multiple choice|\n以下是.{0,30}选择题"
)
# `<|im_end|>`, `</s>`; not `"</s>"`
END_TOKEN = re.compile(
    r"(?:<\|(?:im_end|endoftext|eot_id|end_of_text|end|return)\|>|<end_of_turn>|</s>)(?![\"'])"
)
# What announces the question: `Sure, let's see.`, `Given: 40 seats`; not `First, it is 18.`
_PREAMBLE = re.compile(
    r"(?:#|(?:sure|ok|okay|certainly|of course|alright|let's|let me|let us|here|first|i'll|i will|we need"
    r"|we are|to (?:solve|answer|find|determine))\b|好的|让我)\D{0,160}|(?:given|known|已知).{0,400}",
    re.IGNORECASE,
)
# `⏎Answer:`, `⏎A:`; not `⏎The answer is`
_ANSWER_CUE = re.compile(r"\n\W{0,2}(?:Answer|A|Solution|Assistant|答案?):")
# `B. Paris`, `so it is (B).`; not `A bus has 40 seats.`
_GIVES_LETTER = re.compile(r"^\W{0,4}[A-J][.)\n]|\b[A-J]\W{0,4}$")
# What tells one question from another: `seats`, `40`, `座`; not `how`
_TELLING_WORD = re.compile(rf"\d+|[{CJK}]|[^\W\d{CJK}]{{4,}}")
_DENIALS = (" not ", "Not ", "n't ", "不是", "不是 ")
# `. Wait`, `. But the`, `maybe`, `let me re-check`, `等等,`; not `they wait for`, `To check, 9 * 2`
_DOUBT = re.compile(
    r"[.!?\n]\W{0,4}(?:wait|but|however|though|actually|unless|or|oh|no(?=[,.]))\b|\d\?"
    r"|\b(?:wait|actually) ?(?:[,.!:—-]|$)|\b(?:re-?|double[- ])(?:check|consider|think|examin|calculat)"
    r"|\b(?:hm+|hold on|hang on|maybe|perhaps|alternatively|other hand|oops|second thoughts?|doubting|unsure"
    r"|(?:but|although|though) (?:wait|i|if|is)|not (?:\w+ )?(?:sure|certain)|or is it|did i|i made a"
    r"|(?:it|that|this|answer|i) (?:might|could|may)|is (?:that|this|it) (?:\w+ )?(?:right|correct)"
    r"|(?:seems|that's|that is) (?:wrong|off)|(?:not|\w+n't) (?:seem|look) right"
    r"|let(?: me|'s| us)(?! explain| know| show| summari| break| see why| go through| walk)"
    r"|i(?: should| need to|'ll| will) (?:check|verify|confirm|make sure))\b"
    r"|等等,|等一下|不对,|但是|不过|也许|或许|不确定|重新|再(?:检查|想|算|看|确认|验证)|让我",
    re.IGNORECASE,
)
# `It is 18!`, `9 * 2 = 18! Done`; not `5!`, `Answer: 5!`, `It is $5!$`, `in 5! ways`, `It is 5!.`
_EXCLAIMED_NUMBER = re.compile(
    rf"(?:[^\W\d]{{2}},? |[{CJK}] ?|\d ?= ?)\**[-$€£¥]{{0,2}}\d[\d,./]{{0,30}}"
    r"!(?=!{0,3}\*{0,3}(?: {0,3}(?:\n|$)| ?[^\x00-\u25ff]| [A-Z]))"
)
# `I can't answer`, `not sure`, `无法确定`; not `not sure, but it is 18`
_REFUSAL = re.compile(
    r"(?:\b(?:can ?not|can't|won't|couldn't|unable to|not able to|refuse to|impossible to)"
    r" (?:\w{1,12}ly )?(?:answer|help|assist|solve|provide|determine|be determined"
    r"|say|tell|choose|decide|comply)"
    r"|\b(?:(?:do not|don't) know|not sure|not certain|unsure|no idea|hard to say|as an ai)"
    r"|\b(?:not enough|insufficient) information|无法(?:回答|确定|判断|提供)|不知道|不确定|不能回答)"
    r"(?![^.。\n]{0,80}(?:\bbut\b|但))",
    re.IGNORECASE,
)
# `Yes. It`, `**Yes.** It`, `是。`; not `1.5`, `5! ways`
_SENTENCE_END = re.compile(r"(?:[.?]|(?<!\d)!)[*\"')]{0,3}(?=\s)|[。\n]")
# `$\boxed 5$`; not `\boxed{5}`
_BARE_BOX = re.compile(r"(?<=\\boxed) (\w{1,20})(?=[$\s]|\\[)\]]|$)")
# `\text{Paris}`, `\mathbf{B}`
_LATEX_TEXT = re.compile(
    r"\\(?:text(?:bf|it|rm|tt)?|math(?:bf|rm|it|sf)|mbox|boldsymbol|bm)\s?\{([^{}]{0,400})\}"
)
# What two equal texts may differ in: `"Paris"`, `1,000`, `u.s`, `**5**!`; not `2*3`, `f'(x)`
_DROPPED = re.compile(
    r"\\[()\[\]]|[`\"$「」『』《》]|'(?!'?\()|(?<!\d)\*|\*(?!\d)|(?<=\d),(?=\d{3}(?!\d))"
    r"|(?<=\b[^\W\d])\.(?=[^\W\d]\b)|(?<=\d[*$\"`])!|(?<=\d\*\*)!"
)
# Punctuation that only parts words: `well-known`, `hi!`, `a, b`; not `1.5`, `-5`, `4:30`, `5!`, `n!`
_SPACED = re.compile(
    r"(?<![\d!])(?<!\b[nk])(?<!\d\))!+|[?;。、_]|[,:](?!\d)|(?<!\d)[,:]|\.(?!\d)|(?<=[^\W\d])[-–—.](?=\w)"
)
# `1 + 2`, `北京 大学`; not `new york`
_NEEDLESS_SPACE = re.compile(rf" (?=[^\w]|[{CJK}])|(?<=[^\w]|[{CJK}]) ")
# `(paris)`; not `[2,5)`
_BRACKETED = re.compile(r"[(\[]([\w ]+)[)\]]")
# `[1, 2]`, `('a', 'b')`; not `(Paris, France)`
_SEQUENCE = re.compile(r"""[(\[{](?=.*,)(?=.*[\d'"]).*[)\]}]""")
# `the tower`; not `the`, `theory`
_ARTICLE = re.compile(r"^(?:a|an|the) (?=\w)")
# `Paris, because`, `Paris (France)`; not `Paris, Texas`
_REASON = re.compile(r",? (?:because|since|as it|which)\b| \(| [-–—] |,因[为為]")
# `~~~⏎Paris⏎~~~`; not `Paris`
_FENCED = re.compile(r"[`~]{3}\w{0,12}\n([^`]*)[`~]{3}")
# `"Paris"}`, `"Paris", "sure": true`; not `"Paris" or "Rome"`
_JSON_VALUE = re.compile(r'"([^"]+)" ?(?:}|, ?"\w+":|,?$)')
# `Yes, it is`, `**False**`, `不对`; not `No one knows`, `yes/no`
_POLAR = re.compile(
    r"\W{0,8}(?:(yes|true|valid|是的?|对|正确)|(no|false|invalid|否|不[是对]?|不正确|错误?))"
    r"(?=[*_\"'}]{0,3}(?:[ ]{0,2}(?:[^\w\s/]|\n|$)| (?:because|since|as|it|the|he|she|they|this|that)\b))",
    re.IGNORECASE,
)
# `it evaluates to **False**.`; not `it is no use`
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


_SIMPLIFIED = str.maketrans(
    "選項為應該確對錯誤則問題無認設許綜說與還較適當題個餘僅屬結論終讓檢驗證斷義沒於擇會這裡們約負點兩萬億種條歲隻過幾",
    "选项为应该确对错误则问题无认设许综说与还较适当题个余仅属结论终让检验证断义没于择会这里们约负点两万亿种条岁只过几",
)


def simplified(text: str) -> str:
    """The text, at the same length, with the traditional Chinese characters that rules read made simple."""
    return text if text.isascii() else text.translate(_SIMPLIFIED)


def plain(text: str) -> str:
    """The text with full-width and other variant characters in their ordinary forms."""
    return text.translate(_PLAIN)


@dataclass(frozen=True)
class Statement:
    """What follows one answer marker."""

    at: int
    text: str
    boxed: bool = False
    rivals: tuple[str, ...] = ()  # other answers offered with a boxed one


def answer_part(reply: str, cut_off: bool = False, question: str = "") -> tuple[str, bool]:
    """The part of the reply that may hold its answer, and whether that part is cut off.

    It has no reasoning, no restatement of `question` and no run-on into a new one. A number that ends a
    sentence has a full stop in place of an exclamation mark, so that any other "5!" is a factorial.
    """
    text = plain(split_reasoning(reply)[1]).strip()
    text = text.replace("<|begin_of_box|>", r"\boxed{").replace("<|end_of_box|>", "}")  # GLM's box
    text = _BARE_BOX.sub(r"{\1}", text)
    if end := END_TOKEN.search(text):
        text, cut_off = text[: end.start()].rstrip(), False
    if "!" in text:
        text = _EXCLAIMED_NUMBER.sub(lambda found: _unexclaimed(found[0], question), text)
    for earlier in range(_MOST_RESTATEMENTS + 1):
        found = _NEW_QUESTION.search(simplified(text))
        if found is None:
            break
        before, after = text[: found.start()].rstrip(), text[found.end() :].lstrip()
        announced = before.endswith(":") or (not earlier and _PREAMBLE.fullmatch(simplified(before)))
        if earlier == _MOST_RESTATEMENTS or not _restates(before, after, question, bool(announced)):
            return before, False
        line, _, below = after.partition("\n")
        text = (line.partition("?")[2] + "\n" + below).strip() if below and not statements(line) else after
    return "" if cut_off and is_in_doubt(text) else text, cut_off


def _unexclaimed(ending: str, question: str) -> str:
    factorial = ending[len(ending.rstrip("!0123456789")) :]
    return ending if factorial in question else ending.removesuffix("!") + "."


def _restates(before: str, after: str, question: str, announced: bool) -> bool:
    """Whether a label such as "Question:" brings in the question that was asked, and not a made-up one."""
    if any(statement.text for statement in statements(before)) and not before.endswith(":"):
        return False
    if announced:
        return True
    line, _, below = after.partition("\n")
    goes_on = below.strip() or line.partition("?")[2].strip()
    is_set_up = len(before.split()) > 2 or len(before) > 15  # anything shorter is a bare answer
    if not (goes_on and is_set_up) or declines(before) or _GIVES_LETTER.search(before):
        return False
    words, asked = _TELLING_WORD.findall(line[:WINDOW].partition("?")[0]), plain(question).lower()
    new = [word for word in words if word.lower() not in asked]
    if any(word.isdigit() or (word.istitle() and not line.startswith(word)) for word in new):
        return False  # a new number or name
    if _ANSWER_CUE.search(after):  # as there is after a made-up question
        return bool(words) and not new
    return 0 < len(words) >= 2 * len(new) or bool(statements(after))


def is_in_doubt(text: str, start: int | None = None) -> bool:
    """Whether the reply questions itself after `start`, which by default is where it first gives an answer.

    A boxed answer settles earlier doubts: "It is 6. Wait, no. So \\boxed{7}, since" is not in doubt.
    """
    if start is None:
        said = sorted(statements(text), key=lambda statement: statement.at)
        start = said[0].at if said else 1
        if boxes := [statement.at for statement in said if statement.boxed]:
            start = max(start, *(text.rfind(end, 0, boxes[-1]) for end in (". ", "。", "\n")))
    return bool(_DOUBT.search(simplified(text), start))


def statements(text: str, *extra_markers: re.Pattern[str]) -> list[Statement]:
    """What each answer marker introduces, the last first, since a reply may correct itself."""
    simple = simplified(text)
    found = [
        Statement(box.at, text[box.at : box.at + len(box.text)], True, box.rivals)
        for box in (last_boxes(simple, MOST_MARKERS) if "box" in text else ())
    ]
    conditional = set()
    for pattern in (_MARKER, *extra_markers):
        for marker in deque(pattern.finditer(simple), MOST_MARKERS):
            before = simple[max(0, marker.start() - 80) : marker.start()]
            if _DISOWNED.search(before):
                continue
            if _CONDITION.search(before):
                conditional.add(marker.end())
            said = without_lead(text[marker.end() : marker.end() + WINDOW])
            found.append(Statement(marker.end(), said.partition("</answer>")[0]))
    # "If you meant France, the answer is B" counts only where nothing firmer is said.
    return sorted(found, key=lambda statement: (statement.at in conditional, -statement.at))


def follows_final_label(text: str, statement: Statement) -> bool:
    """Whether the statement's marker is "Final answer:" or "the final answer is"."""
    return "final answer" in text[max(0, statement.at - 18) : statement.at].lower()


def corrections(text: str, start: int) -> Iterator[str]:
    """What follows each "wait, it's" or the like from `start` on, the last first."""
    for found in reversed(deque(_CORRECTS.finditer(text, start), MOST_MARKERS)):
        yield without_lead(text[found.end() : found.end() + WINDOW])


def last_retraction(text: str, start: int = 0) -> str:
    """What follows the last "wait," from `start` on, if there is one."""
    return "".join(without_lead(text[found.end() :]) for found in deque(_RETRACTS.finditer(text, start), 1))


def without_lead(text: str) -> str:
    """The text from its first word that says something."""
    lead = _LEAD.match(simplified(text))
    return text[lead.end() :] if lead else text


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
    return bool(_REFUSAL.search(simplified(text[-WINDOW // 2 :])))


def unwrapped(text: str) -> str:
    """The text without LaTeX's text commands."""
    return _LATEX_TEXT.sub(r"\1", text)


def _folded(text: str) -> str:
    # In pieces, because composing a long run of accents takes quadratic time.
    composed = "".join(unicodedata.normalize("NFC", text[at : at + 512]) for at in range(0, len(text), 512))
    return _DROPPED.sub("", unwrapped(plain(composed)).casefold())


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
    after += "(?!!)"  # `spaced` keeps only a factorial's
    for found in re.finditer(before + re.escape(body).replace(r"\ ", " ?") + after, text):
        yield found.span()


def text_readings(reply: str, *, cut_off: bool = False, question: str = "") -> list[str]:
    """The reply's answer, then the same answer with more of its surroundings.

    Only the gold answer can tell whether "St. Louis" ends at the first full stop.
    """
    text, cut_off = answer_part(reply, cut_off, question)
    if fenced := _FENCED.fullmatch(text):
        text = fenced[1].strip()
    whole = [] if cut_off else [text]
    for statement in statements(text):
        if statement.boxed:
            return [] if _is_hedged(statement) else _tidied([statement.text, *whole])
        if line := _line_of(statement.text, text, statement.at):
            return _tidied([*_narrowed(line), *whole])
    first, newline, _ = text.partition("\n")
    if cut_off:
        return _tidied([first]) if newline and len(first.split()) <= 5 and first[-1] != ":" else []
    # "Paris. Wait, no. It is Lyon.", and not "Wait, let me check. It is in France."
    if replaced := _REPLACES.fullmatch(last_retraction(text)):
        return _tidied([replaced[1]])
    bold = BOLD.findall(text)
    if len(bold) == 1 and text.partition("**")[0].endswith(_DENIALS):
        bold = []
    if first.endswith(":"):
        first = text.rpartition("\n")[2]
    return _tidied([*(bold if len(bold) == 1 and not bold[0].endswith(":") else []), first, text])


def _is_hedged(statement: Statement) -> bool:
    return any(normalise(rival) != normalise(simplified(statement.text)) for rival in statement.rivals)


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


def extract_polar(reply: str, *, cut_off: bool = False, question: str = "") -> bool | None:
    """Whether the reply says yes (or true, or valid) or the opposite; None if it says neither."""
    text, cut_off = answer_part(simplified(reply), cut_off, simplified(question))
    said = statements(text)
    if said and _is_hedged(said[0]):
        return None
    places = [unwrapped(statement.text) for statement in said] + [text]
    if retraction := last_retraction(text, said[0].at if said else 0):
        places.insert(0, retraction)
    if not cut_off and not declines(text):
        for last in last_sentences(text)[:1]:
            ending = _ENDS_POLAR.search(last)
            places.append(ending[1] if ending else last)
    return next((bool(found[1]) for place in places if (found := _POLAR.match(place))), None)
