"""JSON Schemas: read from a setting, checked, and applied to values."""

from collections.abc import Iterator
from typing import Any

from jsonschema import Draft202012Validator, SchemaError
from jsonschema.exceptions import best_match
from jsonschema.validators import validator_for
from referencing import Registry, Resource
from referencing.exceptions import Unresolvable
from referencing.jsonschema import DRAFT202012

from hbench.errors import InputError
from hbench.files.rows import shown

_HOLD_DATA = ("const", "default", "enum", "examples")


def checked_schema(written: Any, where: str) -> dict[str, Any]:
    """The schema, taken out of OpenAI's `response_format` if it stands in one."""
    for wrapper in ("response_format", "json_schema", "schema"):
        if isinstance(written, dict) and isinstance(written.get(wrapper), dict):
            written = written[wrapper]
    if not isinstance(written, dict):
        raise InputError(f"{where} is {shown(written)}. Give a JSON Schema, or a .json or .yaml file of one.")
    kind = validator_for(written, Draft202012Validator)
    try:
        kind.check_schema(written)
    except SchemaError as error:
        cause = f"{error.json_path}: {error.message[:200]}"
        raise InputError(f"{where} is no valid JSON Schema ({cause}). Correct it.") from None
    # An example of the reply is a valid schema too, which every reply would meet.
    if written.keys().isdisjoint(kind.VALIDATORS):
        raise InputError(f'{where} constrains nothing. Write it as {{"type": "object", "properties": ...}}.')
    resolver = Registry().resolver_with_root(Resource.from_contents(written, DRAFT202012))
    for reference in _references(written):
        try:
            resolver.lookup(reference)
        except Unresolvable:
            raise InputError(
                f"{where} refers to {reference}, which is not in it. Copy that part under $defs."
            ) from None
    return written


def violation(schema: dict[str, Any], value: Any) -> str | None:
    """How the value breaks the schema; None if it does not."""
    # With a registry of its own, the validator fetches nothing.
    validator = validator_for(schema, Draft202012Validator)(schema, registry=Registry())
    error = best_match(validator.iter_errors(value))
    if error is None:
        return None
    return f"{error.json_path.removeprefix('$.')}: {error.message[:200]}".removeprefix("$: ")


def _references(node: Any) -> Iterator[str]:
    if isinstance(node, dict):
        if isinstance(node.get("$ref"), str):
            yield node["$ref"]
        node = [value for key, value in node.items() if key not in _HOLD_DATA]
    for child in node if isinstance(node, list) else ():
        yield from _references(child)
