"""The part of a recorded page that lies around some candidate elements, as short HTML."""

from collections.abc import Collection, Iterator
from itertools import islice
from xml.etree.ElementTree import Element, fromstring

# These amounts, and the attributes with their order, are those of Mind2Web's authors.
_DEPTH, _DESCENDANTS, _SIBLINGS = 5, 50, 3
_WORDS, _WORDS_OF_A_VALUE, _WORDS_OF_A_CHOICE, _LONGEST_WORD = 20, 5, 10, 14
_ATTRIBUTES = (
    *("role", "aria_role", "type", "alt", "aria_description", "aria_label", "label", "title", "name"),
    *("text_value", "value", "placeholder", "input_checked", "input_value", "option_selected", "class"),
)
_EMPTY_VALUES = ("hidden", "none", "presentation", "null", "undefined")
_ID = "backend_node_id"


def excerpt(html: str, candidates: Collection[str]) -> tuple[str, dict[str, str]]:
    """The excerpt, and the start of each candidate by its id, in the page's order."""
    root = fromstring(html)
    parents = {child: parent for parent in root.iter() for child in parent}
    chosen = [each for each in root.iter() if each.get(_ID) in candidates]
    if missing := set(candidates) - {each.get(_ID) for each in chosen}:
        raise LookupError(f"the page has no element {min(missing)}")
    numbers = {element: number for number, element in enumerate(chosen)}
    kept = {root}
    for element in chosen:
        kept.update(islice(_descendants(element, _DEPTH), _DESCENDANTS))
        if element in parents:
            row = [each for each in parents[element] if each.tag != "text" or each is element]
            place = row.index(element)
            kept.update(row[max(0, place - _SIBLINGS) : place + _SIBLINGS + 1])
        while element in parents:
            kept.add(element := parents[element])

    def shown(element: Element) -> str:
        if element.tag == "text":
            return " ".join((element.text or "").split()[:_WORDS])
        children = [each for each in element if each in kept or each.tag == "text"]
        inside = list(filter(None, map(shown, children)))
        is_bare = element.attrib.keys() <= {_ID} and element not in numbers and element is not root
        if is_bare and len(inside) <= 1 and all(each.tag != "text" for each in children):
            return "".join(inside)
        head = [
            element.tag,
            *([f"id={numbers[element]}"] if element in numbers else []),
            *_described(element),
        ]
        return (
            f"<{' '.join(head)}> {' '.join(inside)} </{element.tag}>" if inside else f"<{' '.join(head)} />"
        )

    return shown(root), {
        each.attrib[_ID]: " ".join(shown(each).split()[:_WORDS_OF_A_CHOICE]) for each in chosen
    }


def _descendants(element: Element, depth: int) -> Iterator[Element]:
    for child in element if depth >= 0 else ():
        yield child
        yield from _descendants(child, depth - 1)


def _described(element: Element) -> list[str]:
    values = (element.get(name, "").lower() for name in _ATTRIBUTES)
    telling = (value for value in values if value not in _EMPTY_VALUES and not value.startswith("http"))
    short = ([word for word in value.split() if len(word) <= _LONGEST_WORD] for value in telling)
    return " ".join(dict.fromkeys(" ".join(words[:_WORDS_OF_A_VALUE]) for words in short)).split()[:_WORDS]
