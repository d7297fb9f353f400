"""Where a stop string ends an answer.

A benchmark stops at a label such as "\\nQuestion:" because a base model goes on to invent the next question.
A chat model may write the same label to restate the question that it was asked, and only then answer it.
"""

import re

from hbench.records import Request, as_messages

# "\boxed{4}", "#### 4", "the answer is 4", "Answer: B", "答案是B"; not "\boxed{}" or "the one to answer is"
_STATED = re.compile(
    r"\\boxed\{[^}]|####\W{0,3}\d|(?<!to )answer(?: is|\W{0,3}:)\W{0,9}\w|答案[是为為：:]\W{0,9}\w", re.I
)
# "B", "(B) iron", "$1,200.", "Yes.", "] ] >"
_BARE = re.compile(
    r"\W{0,9}(?:[A-J][.)]|(?:[A-J]|[\d.,/]{1,20}|(?i:yes|no|true|false))\W{0,9}\Z)|\s*[^\w\s#*=-]\W{0,99}\Z"
)
_TELLING_WORD = re.compile(r"[a-z]{4,}|\d+|[^\W\x00-\u024f]{2}")
_LABELS_WEIGHED = 3  # a reply restates its question once or twice
_QUESTION_CHARACTERS = 400


def stop_index(text: str, stops: list[str], request: Request, *, ended: bool | None) -> int | None:
    """The index at which the answer `text` ends; None if at none of `stops`.

    `ended` is whether the model ended the reply itself, and None while it is still writing.
    """
    found = []
    for stop in filter(None, stops):
        at = text.find(stop)
        for _ in range(_LABELS_WEIGHED if stop in labels_of(request) else 0):
            if at >= 0 and _restates(text[:at], text[at + len(stop) :], stop.strip(), request, ended):
                at = text.find(stop, at + len(stop))
        found += [at] if at >= 0 else []
    return min(found, default=None)


def labels_of(request: Request) -> list[str]:
    """Those of the dataset's stop strings that a reply may use to restate its question."""
    return [stop for stop in request.stop if stop.endswith((":", "："))]


def gives_answer(text: str) -> bool:
    """Whether the text states an answer, or is nothing but one."""
    return bool(_STATED.search(text) or _BARE.match(text))


def _restates(before: str, after: str, label: str, request: Request, ended: bool | None) -> bool:
    """Whether the label between `before` and `after` brings in the question that was asked."""
    if gives_answer(before):
        return False
    asked = [message.content for message in as_messages(request.prompt) if message.content][-2:]
    question = "\n".join(asked).rpartition(label)[2]
    line, line_end, _ = after.lstrip().partition("\n")
    if ended is None and not line_end:
        return True
    words = set(_TELLING_WORD.findall(line[:_QUESTION_CHARACTERS].lower()))
    answers = ended is None or bool(_STATED.search(after))
    if words and 2 * sum(word in question.lower() for word in words) >= len(words):
        return answers or bool(ended)
    # An invented question follows the prompt's form, down to its closing cue, such as "Answer:".
    cue = re.search(r"\n[^\n:：]{1,20}[:：](?=[^\n]*\Z)", question.rstrip())
    return answers and not (cue and cue[0] in after)
