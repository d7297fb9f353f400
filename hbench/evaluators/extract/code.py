"""The Python in a reply, whether it continues the prompt or stands in a fenced block."""

import ast
import re
import textwrap
import warnings
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from hbench.evaluators.extract.text import END_TOKEN

# `~~~python`; not `x = ~y`
_FENCE = re.compile(
    r"^[ \t]*(?:`{3,}+|~{3,}+)[ \t]*+([\w+#-]*+)[^`\n]*$|`{3}(python3?|py|)[ \t]*$", re.M | re.I
)
# `[BEGIN]`, `[/PYTHON]`; not `x[DONE]`
_MARKERS = re.compile(r"^[ \t]*\[(?:(BEGIN|PYTHON)|DONE|/PYTHON)\][ \t]*$", re.M)
_PYTHON = ("", "python", "python3", "py", "py3")
# `def f(`, `import re`, `@cache`; not `define it`
_CODE_START = re.compile(
    r"^(?:(?:async )?def \w+\s*\(|class \w+\s*[:(]|import \w|from [\w.]+ import |@\w)", re.M
)
# A line that ends a function's body: `print(1)`; not `    return 1`, `else:`, `# note`
_TOP_LEVEL = re.compile(r"^(?!(?:else|elif|except|finally)\b)[^\s#)\]}]", re.M)
# `input()`, `sys.stdin`, `open(0)`; not `inputs`
_READS_INPUT = re.compile(r"\binput\(|\bstdin\b|\b(?:open|read)\(0")
_MOST_CUTS = 200
_MOST_HELPER_BLOCKS = 20
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
_IMPORTS = (ast.Import, ast.ImportFrom)


@dataclass(frozen=True)
class Solution:
    code: str  # as the reply has it, less what follows the solution
    continues: bool  # it is the body of the function that the prompt began
    ended: bool  # the reply went on past it, so an output limit did not cut it short


def extract_code(reply: str, stub: str, wanted: Collection[str]) -> Solution | None:
    """The solution in a reply. `stub` is the prompt's start of a function; the tests call `wanted`."""
    opening, blocks = split_fences(reply)
    indented = _TOP_LEVEL.split(opening, maxsplit=1)[0]
    if (
        stub
        and re.search(r"^(?:  |\t)[^\S\n]*[^\s#]", indented, re.M)
        and not _defines(_dedented(indented), wanted)
    ):
        body = _body(opening, stub, wanted, closed=bool(blocks))
        if _parse(stub + body.code) or not blocks:
            return body
    # A prompt that ends by opening a fence is answered with bare code, and then its closing.
    if blocks and not blocks[0][0] and _defines(opening, wanted):
        blocks = [("", opening, True)]
    pieces = [(_dedented(code), closed) for language, code, closed in blocks if language in _PYTHON]
    if not any(_defines(code, wanted) for code, _ in pieces) and (bare := _unfenced(opening)):
        pieces.append((bare, bool(blocks)))
    if defining := [place for place, (code, _) in enumerate(pieces) if _defines(code, wanted)]:
        # A reply may restate the stub, or correct itself.
        finished = [
            place for place in defining if pieces[place][1] and not _is_stub(pieces[place][0], wanted)
        ]
        return _whole(pieces, (finished or defining)[-1], wanted)
    for code, closed in pieces or [(opening, False)]:
        if stub and re.search(r"^[^\S\n]*return\b", code, re.M) and not _CODE_START.match(code.strip()):
            return _body(_indented(code, stub), stub, wanted, closed=closed)
    pieces = [(code, closed) for code, closed in pieces if code.strip()]
    return _whole(pieces, 0, wanted) if pieces else None


def extract_script(reply: str) -> Solution | None:
    """A whole program that reads its input: the last block that does so, else the last that is Python."""
    opening, blocks = split_fences(reply)
    pieces = [(_dedented(code), closed) for language, code, closed in blocks if language in _PYTHON]
    pieces = [(code, closed) for code, closed in pieces if code.strip()]
    if not pieces and (bare := _dedented(opening).strip("\n")):
        code = bare if _parse(bare) else _unfenced(bare)
        pieces = [(_longest_program(code, 0)[0], bool(blocks))] if code and "(" in code else []
    if not pieces:
        return None
    # A reply may show a sample's input or output after its program.
    code, closed = max(reversed(pieces), key=lambda piece: (_is_script(*piece), piece[1], "(" in piece[0]))
    return Solution(code, continues=False, ended=closed)


def _is_script(code: str, closed: bool) -> bool:
    return bool(_READS_INPUT.search(code)) and (closed or _parse(code) is not None)


def names_used(source: str) -> set[str]:
    """The names that `source` needs from elsewhere."""
    return set().union(*map(_free, _parse(source) or []))


def names_defined(source: str) -> set[str]:
    return set().union(*(_bound(each) for each in _parse(source) or [] if not isinstance(each, _IMPORTS)))


def split_fences(reply: str) -> tuple[str, list[tuple[str, str, bool]]]:
    """The text before the first fence, and each block's language, code and whether it was closed."""
    text = re.sub(r"\r\n?", "\n", END_TOKEN.split(reply, maxsplit=1)[0])
    text = _MARKERS.sub(lambda found: "```python" if found[1] else "```", text)
    fences = list(_FENCE.finditer(text))
    blocks = []
    for place in range(0, len(fences), 2):
        opened, closing = fences[place], fences[place + 1 : place + 2]
        code = text[opened.end() + 1 : closing[0].start() if closing else None]
        blocks.append(((opened[1] or opened[2] or "").lower(), code, bool(closing)))
    return text[: fences[0].start()] if fences else text, blocks


def _dedented(code: str) -> str:
    """Code less the indent of a list item, or the space that a tokenizer put before its first word."""
    code = textwrap.dedent(code)
    return code.lstrip(" ") if re.match(r" \S", code) else code


def _unfenced(text: str) -> str | None:
    """Code that stands in the open, perhaps after a sentence."""
    text = _dedented(text)
    if (start := _CODE_START.search(text)) is None:
        return None
    return text if _parse(text[: start.start()]) else text[start.start() :]


def _indented(body: str, stub: str) -> str:
    """A function's body, indented again where its first line or every line lost that."""
    body = body.lstrip("\n")
    whole = textwrap.indent(body, "    ")
    return whole if _parse(stub + whole) else f"    {body}"


def _defines(code: str, wanted: Collection[str]) -> bool:
    names = "|".join(map(re.escape, wanted))
    return bool(wanted and re.search(rf"^ ?(?:(?:async )?def|class) +(?:{names})\b", code, re.M))


def _is_stub(code: str, wanted: Collection[str]) -> bool:
    functions = [
        each for each in _parse(code) or [] if isinstance(each, _DEFINITIONS) and each.name in wanted
    ]
    return bool(functions) and all(
        isinstance(line, ast.Pass) or (isinstance(line, ast.Expr) and isinstance(line.value, ast.Constant))
        for function in functions
        for line in function.body
    )


def _body(text: str, stub: str, wanted: Collection[str], *, closed: bool) -> Solution:
    source, statements = _longest_program(stub + text, len(stub))
    own = stub.count("\n")
    last = max((place for place, each in enumerate(statements) if each.lineno <= own), default=None)
    if last is None:
        return Solution(text, continues=True, ended=closed or bool(_TOP_LEVEL.search(text)))
    # A base model goes on to write more, and the first function is its answer.
    later = [each for each in statements[last + 1 :] if not _bound(each) & set(wanted)]
    code = _with_needed(source, statements[: last + 1], later, wanted)[len(stub) :]
    return Solution(code, continues=True, ended=closed or bool(_TOP_LEVEL.search(text)))


def _whole(pieces: list[tuple[str, bool]], chosen: int, wanted: Collection[str]) -> Solution:
    code, closed = pieces[chosen]
    source, statements = _longest_program(code, 0)
    places = [place for place, each in enumerate(statements) if _answers(each, wanted)]
    if not places:
        return Solution(code, continues=False, ended=closed)
    kept = statements[: places[-1] + 1]
    solution = _with_needed(source, kept, statements[len(kept) :], wanted)
    # Imports and helpers may have a block of their own.
    others = [other for other, _ in pieces[:chosen] + pieces[chosen + 1 :]]
    for other in list(dict.fromkeys(reversed(others)))[:_MOST_HELPER_BLOCKS]:
        lacking = names_used(solution) - set().union(*map(_bound, _parse(solution) or []))
        if helpers := _needed(lacking, _parse(other) or [], wanted):
            solution = "\n".join([*_texts(other, helpers), solution])
    return Solution(solution, continues=False, ended=closed or len(kept) < len(statements))


def _answers(statement: ast.stmt, wanted: Collection[str]) -> bool:
    return not isinstance(statement, ast.If) and bool(_bound(statement) & set(wanted))


def _with_needed(source: str, kept: list[ast.stmt], later: list[ast.stmt], wanted: Collection[str]) -> str:
    """The kept statements as written, and of the later ones only those they need: no demonstration."""
    head = "\n".join(source.split("\n")[: kept[-1].end_lineno])
    helpers = _needed(set().union(*map(_free, kept)), later, wanted)
    return "\n".join([head, *_texts(source, helpers)])


def _needed(names: set[str], statements: list[ast.stmt], wanted: Collection[str]) -> list[ast.stmt]:
    usable = [each for each in statements if not _bound(each) & set(wanted)]
    usable = [each for each in usable if isinstance(each, _DEFINITIONS) or not _free(each) & set(wanted)]
    changing: dict[str, list[ast.stmt]] = {}
    for each in usable:
        for name in _changes(each):
            changing.setdefault(name, []).append(each)
    chosen: set[ast.stmt] = set()
    pending = list(names)
    while pending:
        more = set(changing.pop(pending.pop(), ())) - chosen
        chosen |= more
        pending += [name for each in more for name in _free(each)]
    return [each for each in usable if each in chosen]


def _changes(statement: ast.stmt) -> set[str]:
    """The names that it binds, and those that it may fill, as `table[0] = 1` and `table.append(1)` do."""
    changed = _bound(statement)
    for node in () if isinstance(statement, _DEFINITIONS) else ast.walk(statement):
        target = node.value.func if isinstance(node, ast.Expr) and isinstance(node.value, ast.Call) else node
        filled = target is not node or isinstance(getattr(node, "ctx", None), ast.Store)
        if (
            filled
            and isinstance(target, ast.Attribute | ast.Subscript)
            and isinstance(target.value, ast.Name)
        ):
            changed.add(target.value.id)
    return changed


def _bound(statement: ast.AST) -> set[str]:
    if isinstance(statement, _DEFINITIONS):
        return {statement.name}
    if isinstance(statement, _IMPORTS):
        return {(alias.asname or alias.name).partition(".")[0] for alias in statement.names}
    stored = (node for node in ast.walk(statement) if isinstance(node, ast.Name))
    return {node.id for node in stored if isinstance(node.ctx, ast.Store)}


def _free(statement: ast.stmt) -> set[str]:
    nodes = list(ast.walk(statement))
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    if isinstance(statement, ast.FunctionDef | ast.AsyncFunctionDef):
        local |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        local -= {name for node in nodes if isinstance(node, ast.Global) for name in node.names}
    return {
        node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load)
    } - local


def _texts(source: str, statements: list[ast.stmt]) -> Iterator[str]:
    """The lines of each statement, once, though several statements may share a line."""
    lines, done = source.split("\n"), 0
    for statement in statements:
        first = min(node.lineno for node in [statement, *getattr(statement, "decorator_list", [])])
        if own := lines[max(done, first - 1) : statement.end_lineno]:
            yield "\n".join(own)
        done = statement.end_lineno or done


def _longest_program(source: str, start: int) -> tuple[str, list[ast.stmt]]:
    """The most of `source` that is Python, cut only where a top-level statement begins."""
    for end in _cuts(source, start):
        if statements := _parse(source[:end]):
            return source[:end], statements
    return source, []


def _cuts(source: str, start: int) -> Iterator[int]:
    yield len(source)
    yield from reversed([found.start() for found in _TOP_LEVEL.finditer(source, start + 1)][:_MOST_CUTS])


def _parse(source: str) -> list[ast.stmt] | None:
    """Parsing runs nothing."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source).body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None
