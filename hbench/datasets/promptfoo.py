"""promptfoo's tests: a table with `__expected` columns, a list of `vars` and `assert`, or a whole config."""

import csv
import json
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from glob import glob
from itertools import product
from pathlib import Path
from typing import Any

import yaml
from jinja2 import Template
from jinja2.sandbox import SandboxedEnvironment

from hbench._settings import as_list
from hbench._text import unbroken
from hbench.datasets.base import ASSERTIONS
from hbench.datasets.chats import read_messages
from hbench.errors import InputError
from hbench.files import Row, as_text, listed, parse_number, read_json, read_text, shown, split_suffix
from hbench.records import Message, Sample

_FILE = "file://"
_MOST_COMBINATIONS = 10_000
_ALIASES = {"fn": "javascript", "eval": "javascript", "grade": "llm-rubric"}
# A cell that starts with no type is text to equal. A new type with a hyphen is known by its colon.
_CELL = re.compile(
    r"(?P<type>(?:not-)?(?:i?contains|equals|regex|levenshtein|similar(?::(?:cosine|dot|euclidean))?"
    r"|javascript|python|ruby|fn|eval|grade|webhook|latency|cost|perplexity|bleu|gleu|meteor|classifier"
    r"|factuality|moderation|guardrails|pi(?=[:(])|(?:is|i?contains|context|model-graded)-[a-z-]+"
    r"|answer-relevance|[a-z]+(?:-[a-z0-9]+)+(?=[:(]\S|: )))"
    r"(?:\((?P<threshold>[\d.]+)\))?(?::(?P<value>.*))?",
    re.DOTALL,
)
_CONFIG_COLUMN = re.compile(r"__config:__expected(\d*):threshold")
_PLACEHOLDER = re.compile(r"\{\{\s*(\w+)\s*\}\}")
_PROMPT_FILE = re.compile(r"[^\s{}]+\.(txt|md|j2|json|ya?ml|[cm]?js|ts|py)(:\w+)?")


def is_assertion(cell: str) -> bool:
    return bool(_CELL.fullmatch(cell))


def as_own_template(prompt: Any) -> Any:
    """The prompt with promptfoo's `{{name}}` as hbench's `{name}`."""
    if isinstance(prompt, dict):
        return {key: as_own_template(part) for key, part in prompt.items()}
    if not isinstance(prompt, str):
        return list(map(as_own_template, prompt)) if isinstance(prompt, list) else prompt
    text = _PLACEHOLDER.sub(r"{\1}", prompt)
    if logic := re.search(r"\{%|\{\{\s*\w+\s*[|.\[]", text):
        raise InputError(
            f"dataset.prompt has {logic[0]}, and only fills in plain variables. "
            "List it under prompts in a promptfoo config, and give that as dataset.path."
        )
    return text


@dataclass
class Promptfoo:
    """Reads one file's tests as samples. `read_table` gives a table's rows under the file's own names."""

    path: Path
    read_table: Callable[[Path], list[Row]]
    notes: list[str]
    own_prompt: bool  # dataset.prompt is set, and takes the place of the file's prompts
    skipped_types: Sequence[str]
    prompt_text: str | None = None  # of the config's prompts, once they have been read
    _config: dict[str, Any] = field(default_factory=dict)
    _skipped: Counter[str] = field(default_factory=Counter)

    def samples(self, rows: list[Row] | None) -> list[Sample]:
        """`rows` are the file's, unless it is YAML."""
        if rows is None or (len(rows) == 1 and "tests" in rows[0].values):
            if not (written := _document(self.path)):
                raise InputError(f"{self.path} has no tests. Give a file with at least one.")
            if isinstance(written, dict) and written.keys() & {"tests", "prompts"}:
                self._config, written = written, written.get("tests") or [{}]
            tests = list(self._tests(written, self.path))
        else:
            tests = list(map(_from_table, rows))
        if self._config.get("scenarios") or self._config.get("extensions"):
            raise InputError(f"{self.path} has scenarios or extensions. Write their tests out under tests.")
        if self._config.get("providers") or self._config.get("targets"):
            self.notes.append(
                f"The providers in {self.path.name} and their settings are not used: model= is."
            )
        prompts = [] if self.own_prompt else list(self._prompts())
        self.prompt_text = "\n---\n".join(map(_as_shown, prompts)) or None
        cases = [
            (test, values) for test in map(self._with_defaults, tests) for values in self._variables(test)
        ]
        samples = []
        for number, prompt in enumerate(prompts or [None], 1):
            subset = f"prompt {number}" if prompts[1:] else None
            for place, (test, values) in enumerate(cases):
                name = f"{number}/{place}" if subset else str(place)
                samples.append(self._sample(name, test, values, prompt).replace(subset=subset))
        if bare := sum(sample.gold is None for sample in samples):
            self.notes.append(f"{bare} of the tests have no assertion, so they are not in the score.")
        if self._skipped:
            counts = listed(f"{count} {kind}" for kind, count in self._skipped.items())
            self.notes.append(f"dataset.skip_assertions left out {counts}, so tests pass more easily.")
        return samples

    def _tests(self, written: Any, path: Path) -> Iterator[Row]:
        for number, test in enumerate(as_list(written), 1):
            if isinstance(test, str) and path == self.path and self._config:
                for file in self._files(test):
                    if split_suffix(file)[1] in (".yaml", ".yml"):
                        yield from self._tests(_document(file), file)
                    else:
                        yield from map(_from_table, self.read_table(file))
            elif isinstance(test, dict) and (not test or test.keys() & {"vars", "assert", "description"}):
                yield Row(test, path, number, "test")
            else:
                raise InputError(
                    f"{path}, test {number}: {shown(test)} has neither vars nor assert. A YAML dataset holds "
                    "promptfoo's tests; save other questions as CSV or JSON Lines."
                )

    def _files(self, reference: str) -> list[Path]:
        name = reference.removeprefix(_FILE)
        if "://" in name or re.search(r"\.([cm]?js|ts|py)(:\w+)?$", name):
            raise InputError(f"{self.path} refers to {name}, which is code or an address. Use a plain file.")
        found = sorted(glob(name, root_dir=self.path.parent, recursive=True))  # noqa: PTH207 (it may be absolute)
        return [self.path.parent / each for each in found or [name]]

    def _loaded(self, value: Any) -> Any:
        """What the value stands for, if it names a file or another part of the config."""
        if isinstance(value, dict) and list(value) == ["$ref"] and self._config:
            found: Any = self._config
            for step in str(value["$ref"]).removeprefix("#/").split("/"):
                found = found.get(step) if isinstance(found, dict) else None
            return value if found is None else found
        if not (isinstance(value, str) and value.startswith(_FILE)):
            return value
        file, *others = self._files(value)
        if others:
            raise InputError(f"{self.path} refers to {value}, which is several files. Name one.")
        return _document(file) if file.suffix in (".json", ".yaml", ".yml") else read_text(file).strip()

    def _prompts(self) -> Iterator[Any]:
        """Each prompt: a text, or a list of messages."""
        written = self._config.get("prompts") or []
        for prompt in list(written) if isinstance(written, dict) else as_list(written):
            if isinstance(prompt, dict):
                prompt = prompt.get("raw") or prompt.get("id")
            if not isinstance(prompt, str):
                raise InputError(
                    f"{self.path} has the prompt {shown(prompt)}. Write a text or a file:// name."
                )
            if not (prompt.startswith(_FILE) or _PROMPT_FILE.fullmatch(prompt)):
                yield _as_chat(prompt)
                continue
            for file in self._files(prompt):
                text = read_text(file).replace("\r\n", "\n")
                if file.suffix in (".yaml", ".yml"):
                    yield _document(file)
                else:
                    parts = re.split(r"(?m)^---[ \t]*$", text) if file.suffix == ".txt" else [text]
                    yield from (_as_chat(part.strip()) for part in parts if part.strip())

    def _with_defaults(self, test: Row) -> Row:
        default, own = self._mapping(self._config.get("defaultTest"), test, "defaultTest"), test.values
        merged = default | own
        for key in ("vars", "options"):
            merged[key] = self._mapping(default.get(key), test, key) | self._mapping(own.get(key), test, key)
        shared = [] if merged["options"].get("disableDefaultAsserts") else default.get("assert") or []
        merged["assert"] = [*as_list(shared), *as_list(own.get("assert") or [])]
        for key in ("providerOutput", "prompts", "assertScoringFunction"):
            if merged.get(key):
                raise test.error(f"{key} is not supported. Remove it.")
        if merged["options"].keys() & {"transformVars", "storeOutputAs"}:
            raise test.error("transformVars and storeOutputAs are not supported. Write the values out.")
        return replace(test, values=merged)

    def _mapping(self, written: Any, test: Row, key: str) -> dict[str, Any]:
        if not isinstance(value := self._loaded(written) or {}, dict):
            raise test.error(f"{key} is {shown(value)}. Write a mapping.")
        return {str(name): each for name, each in value.items()}

    def _variables(self, test: Row) -> Iterator[dict[str, Any]]:
        """The test's variables. A list of texts gives a test for each."""
        values, expands = test.values["vars"], not test.values["options"].get("disableVarExpansion")
        choices = [
            value if expands and isinstance(value, list) and value and isinstance(value[0], str) else [value]
            for value in values.values()
        ]
        for count, chosen in enumerate(product(*choices)):
            if count == _MOST_COMBINATIONS:
                raise test.error(f"its lists give over {count:,} tests. Set options.disableVarExpansion.")
            yield dict(zip(values, map(self._loaded, chosen), strict=True))

    def _sample(self, name: str, test: Row, values: dict[str, Any], prompt: Any) -> Sample:
        fields, options = json.loads(as_text(values)), test.values["options"]
        before, after = (as_text(options.get(key)) for key in ("prefix", "suffix"))
        messages: list[Message] = []
        if isinstance(prompt, str):
            messages = [Message("user", before + _rendered(prompt, fields, test) + after)]
        elif (before or after) and (prompt or self.own_prompt):
            raise test.error("a prefix or suffix needs a prompt of plain text in the config. Move it there.")
        elif prompt is not None:
            messages = read_messages(_rendered(prompt, fields, test), test, None)
        elif not self.own_prompt:
            if "question" not in fields and len(fields) != 1:
                raise InputError(
                    f"{self.path} has the variables {listed(fields) or 'none'} and no prompt. "
                    "Set dataset.prompt, or give the promptfoo config as dataset.path."
                )
            if not (question := as_text(fields.get("question", next(iter(fields.values()))))).strip():
                raise test.error("the question is empty. Write it, or remove the test.")
            messages = [Message("user", before + question + after)]
        # The fields hold no prompt, so that a test is known again after its prompt was edited.
        return Sample(id=name, fields=fields, gold=self._gold(test, fields), messages=tuple(messages))

    def _gold(self, test: Row, fields: dict[str, Any]) -> dict[str, Any] | None:
        assertions = []
        transformed = test.values["options"].get("transform") or test.values["options"].get("postprocess")
        for written in map(self._loaded, test.values["assert"]):
            if not (isinstance(written, dict) and isinstance(kind := written.get("type"), str)):
                raise test.error(f"the assertion {shown(written)} has no type. Add it.")
            # Its reply would first pass through code.
            kind = "transform" if transformed or written.get("transform") else kind
            if {kind, kind.removeprefix("not-")} & set(self.skipped_types):
                self._skipped[kind] += 1
                continue
            assertion: dict[str, Any] = {"type": kind}
            if (value := written.get("value")) is not None and not _is_code(kind):
                if isinstance(value, str) and value.startswith(_FILE):
                    assertion["value"] = self._loaded(value)
                else:
                    assertion["value"] = _rendered(value, fields, test)
            assertions.append(assertion | _numbers(written, ("weight", "threshold"), test))
        gold = {ASSERTIONS: assertions} | _numbers(test.values, ("threshold",), test)
        return json.loads(as_text(gold)) if assertions else None


def _is_code(kind: str) -> bool:
    return kind.removeprefix("not-") in ("javascript", "python", "ruby", "transform")


def _numbers(written: dict[str, Any], keys: Sequence[str], test: Row) -> dict[str, float]:
    numbers = {}
    for key in (key for key in keys if as_text(written.get(key))):
        if (number := parse_number(written[key])) is None or number < 0:
            raise test.error(f"the {key} {shown(written[key])} is no number. Write one such as 0.5.")
        numbers[key] = float(number)
    return numbers


def _from_table(row: Row) -> Row:
    """A row as a test. One of a JSON file is a test already."""
    cells = row.values
    if isinstance(cells.get("vars"), dict) or isinstance(cells.get("assert"), list):
        return row
    expected = {name: row.text(name) for name in sorted(cells) if name.lower().startswith("__expected")}
    assertions = {name.lower(): _assertion(text) for name, text in expected.items() if text}
    for name in cells:
        if (found := _CONFIG_COLUMN.fullmatch(name)) and row.text(name):
            first = next(iter(expected), "").lower()
            assertions.get(f"__expected{found[1]}" if found[1] else first, {})["threshold"] = row.text(name)
    test = {
        "vars": {name: as_text(value) for name, value in cells.items() if not name.startswith("__")},
        "assert": list(assertions.values()),
        "options": {key: cells.get(f"__{key}") for key in ("prefix", "suffix") if cells.get(f"__{key}")},
    }
    test |= {key: row.text(f"__{key}") for key in ("threshold", "providerOutput") if row.text(f"__{key}")}
    return replace(row, values=test)


def _assertion(cell: str) -> dict[str, Any]:
    if re.match(rf"{_FILE}.*\.([cm]?js|ts|py)(:\w+)?$", cell):
        return {"type": "python" if ".py" in cell else "javascript"}
    if not (found := _CELL.fullmatch(cell)):
        return {"type": "equals", "value": cell}
    kind, value = _ALIASES.get(found["type"], found["type"]), (found["value"] or "").strip() or None
    if value and kind.endswith(("-any", "-all")):
        items = [item.strip() for item in next(csv.reader([value.replace("\n", " ")], skipinitialspace=True))]
        return {"type": kind, "value": list(filter(None, items))}
    return {"type": kind, "value": value, "threshold": found["threshold"]}


def _document(path: Path) -> Any:
    if split_suffix(path)[1] not in (".yaml", ".yml"):
        return read_json(path)
    try:
        return yaml.load(read_text(path), _Loader)
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise InputError(f"{path} is not valid YAML. Correct it: {unbroken(error)}") from None


class _Loader(yaml.SafeLoader):
    """YAML 1.2, as promptfoo reads it: `yes`, `no` and `12:30` are text."""


_Loader.yaml_implicit_resolvers = {}
for _tag, _pattern in {
    "bool": "true|True|TRUE|false|False|FALSE",
    "null": "~|null|Null|NULL|",
    "int": "-?(?:0|[1-9][0-9]*)",
    "float": r"-?[0-9]+\.[0-9]+",
    "merge": "<<",
}.items():
    yaml.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(rf"(?:{_pattern})\Z"), None, _Loader)


def _as_chat(text: str) -> Any:
    """The messages, if the prompt is a JSON list of them."""
    if re.match(r'\s*\[\s*\{\s*"(role|content)"', text):
        with suppress(ValueError):
            return json.loads(text)
        return _ChatOnceFilled(text)
    return text


@dataclass(frozen=True)
class _ChatOnceFilled:
    """A prompt that is JSON only once its variables are in, as with `{{ question | dump }}`."""

    text: str


def _as_shown(prompt: Any) -> str:
    prompt = prompt.text if isinstance(prompt, _ChatOnceFilled) else prompt
    return prompt if isinstance(prompt, str) else json.dumps(prompt, indent=2, ensure_ascii=False)


def _rendered(value: Any, fields: dict[str, Any], test: Row) -> Any:
    """The value with each text in it filled in. Jinja reads nearly all of promptfoo's Nunjucks."""
    if isinstance(value, dict):
        return {key: _rendered(item, fields, test) for key, item in value.items()}
    if isinstance(value, list):
        return [_rendered(item, fields, test) for item in value]
    text = value.text if isinstance(value, _ChatOnceFilled) else value
    if not (isinstance(text, str) and re.search(r"\{[{%]", text)):
        return text
    try:
        filled = _compiled(text).render(fields)
        return json.loads(filled) if isinstance(value, _ChatOnceFilled) else filled
    except Exception as error:  # a template may raise anything
        raise test.error(f"cannot fill in {shown(text)} ({unbroken(error)}). Correct it.") from None


@cache
def _compiled(text: str) -> Template:
    environment = SandboxedEnvironment(keep_trailing_newline=True, finalize=as_text)
    environment.filters["dump"] = lambda value, indent=None: json.dumps(
        value, ensure_ascii=False, indent=indent
    )
    return environment.from_string(text)
