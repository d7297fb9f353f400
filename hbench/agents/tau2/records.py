"""What τ²-bench's domains share: tables that are copied as they are changed, and two tools."""

import ast
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, TypeVar

import msgspec

from hbench.agents.tools import Refusal

Record = dict[str, Any]
Database = Mapping[str, Any]
Method = TypeVar("Method", bound=Callable[..., Any])

_MOST_BITS = 4096
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Pow: operator.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}


def tool(method: Method) -> Method:
    """Marks a method that a model may call. Its docstring describes it, where the data has no schemas."""
    vars(method)["is_tool"] = True
    return method


def tools_of(holder: object) -> list[Callable[..., Any]]:
    """The methods that are marked as tools, in the order in which they are written."""
    names = [
        name
        for kind in type(holder).__mro__
        for name, member in vars(kind).items()
        if getattr(member, "is_tool", False)
    ]
    return [getattr(holder, name) for name in names]


def copied(record: Any) -> Any:
    return msgspec.msgpack.decode(msgspec.msgpack.encode(record))


def in_order(record: Record, *keys: str) -> Record:
    """The record with these keys first, as the benchmark prints it. One that it lacks is None."""
    return {key: record.get(key) for key in keys} | record


class Table:
    """One episode's view of a table. A record is copied when first fetched, and the rest are shared."""

    def __init__(
        self, shared: Mapping[str, Record], complete: Callable[[Record], Record], missing: str
    ) -> None:
        self._shared, self._complete, self._missing = shared, complete, missing
        self._own: dict[str, Record] = {}

    def __contains__(self, id: str) -> bool:
        return id in self._own or id in self._shared

    def __getitem__(self, id: str) -> Record:
        if id not in self:
            raise Refusal(self._missing.format(id))
        if id not in self._own:
            self._own[id] = self._fresh(id)
        return self._own[id]

    def __setitem__(self, id: str, record: Record) -> None:
        self._own[id] = record

    def scan(self) -> Iterator[Record]:
        """The records that the table began with, as they are now, for reading only."""
        return (self._own.get(id, record) for id, record in self._shared.items())

    def changes(self) -> dict[str, Record]:
        return {
            id: record
            for id, record in self._own.items()
            if id not in self._shared or record != self._fresh(id)
        }

    def _fresh(self, id: str) -> Record:
        return self._complete(copied(self._shared[id]))


class Domain:
    """One episode's state, and the agent's tools."""

    name: ClassVar[str]
    tables: ClassVar[tuple[str, ...]]  # that its database must have

    def __init__(self, database: Database) -> None:
        self.customer_side: object = None  # what holds the customer's tools

    def state(self) -> Any:
        """What the `DB` check compares."""
        changes = {name: getattr(self, name).changes() for name in self.tables}
        return {name: records for name, records in changes.items() if records}

    def sync(self) -> None:
        """Bring the customer's side into line with the agent's, after each call that succeeds."""

    @tool
    def transfer_to_human_agents(self, summary: str) -> str:
        """Hand the customer to a person, with a summary of the issue.

        Do so only if they ask for a person, or if the policy and the tools cannot settle their issue.
        """
        return "Transfer successful"


class Calculator:
    @tool
    def calculate(self, expression: str) -> str:
        """Work out an expression made of numbers, + - * / and parentheses, such as '2 + 2'."""
        if not set(expression) <= set("0123456789+-*/(). "):
            raise Refusal("Invalid characters in expression")
        try:
            return str(round(float(_value_of(ast.parse(expression.strip(), "<string>", "eval").body)), 2))
        except (SyntaxError, ArithmeticError, TypeError, RecursionError, MemoryError) as error:
            raise Refusal(str(error)) from None


def _value_of(node: ast.expr) -> Any:
    match node:
        case ast.Constant(value=int() | float() as value):
            return value
        case ast.UnaryOp(op, operand):
            return _OPERATORS[type(op)](_value_of(operand))
        case ast.BinOp(left, op, right):
            first, second = _value_of(left), _value_of(right)
            whole_power = isinstance(op, ast.Pow) and isinstance(first, int) and isinstance(second, int)
            if whole_power and (abs(first).bit_length() - 1) * second > _MOST_BITS:
                raise OverflowError("int too large to convert to float")
            return _OPERATORS[type(op)](first, second)
    raise SyntaxError("invalid syntax")
