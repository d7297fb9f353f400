from hbench.evaluators.extract.markers import answer_part, last_boxed


def normalise(text: str) -> str:
    return " ".join(text.casefold().strip(" .").split())


def extract_text(reply: str, *, cut_off: bool = False) -> str | None:
    text = answer_part(reply)
    return last_boxed(text) or text or None
