"""The sets that a model builds, and their translation to SPARQL 1.1."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal, Self

import msgspec

from hbench.agents.rounds import broken
from hbench.agents.services import Service
from hbench.errors import InputError
from hbench.files import read_json, read_text

NAME = re.compile(r'[^\x00-\x20<>"{}|^`\\]+')  # what can stand in an IRI, and so cannot leave it
_STRING = "<http://www.w3.org/2001/XMLSchema#string>"
_FREEBASE_ZONE = "-08:00"  # its Virtuoso adds this to every date


@dataclass(frozen=True)
class Node:
    """An entity, or a set made from `sources`. `name` is the entity's id, a relation or an attribute."""

    kind: Literal["entity", "neighbors", "intersection", "argmax", "argmin", "count"]
    name: str = ""
    sources: tuple["Node", ...] = ()
    type: str | None = None

    @cached_property
    def size(self) -> int:
        """The number of patterns in its query."""
        return 1 + sum(source.size for source in self.sources) * (2 if self.kind.startswith("arg") else 1)

    def entities(self) -> set[str]:
        return {self.name} if self.kind == "entity" else set().union(*(s.entities() for s in self.sources))


@dataclass(frozen=True)
class Ontology:
    relations: frozenset[str]
    attributes: frozenset[str]
    ranges: dict[str, str]  # the type that each relation leads to

    @classmethod
    def read(cls, folder: Path) -> Self:
        remedy = "Set dataset.ontology to AgentBench's src/server/tasks/knowledgegraph/ontology."
        if not ((folder / "vocab.json").is_file() and (folder / "fb_roles").is_file()):
            raise InputError(f"{folder} lacks vocab.json or fb_roles. {remedy}")
        roles = (line.split() for line in read_text(folder / "fb_roles").splitlines() if line.strip())
        try:
            vocabulary = read_json(folder / "vocab.json")
            ranges = {relation: range_ for _, relation, range_ in roles}
            return cls(frozenset(vocabulary["relations"]), frozenset(vocabulary["attributes"]), ranges)
        except (LookupError, TypeError, ValueError):
            raise InputError(f"{folder} has no lists of relations, attributes and roles. {remedy}") from None


class _Term(msgspec.Struct):
    value: str


class _Bindings(msgspec.Struct):
    bindings: list[dict[str, _Term]]


class _Results(msgspec.Struct):
    results: _Bindings


@dataclass(frozen=True)
class Graph:
    """Its methods block."""

    endpoint: Service
    namespace: str
    ontology: Ontology | None

    def knows_any(self, entities: list[str]) -> bool:
        listed = " ".join(map(self._iri, entities))
        return bool(self._select(f"SELECT ?x WHERE {{ VALUES ?x {{ {listed} }} ?x ?p ?o }} LIMIT 1"))

    def relations(self, node: Node) -> list[str]:
        if self.ontology:
            return [each for each in self._predicates(node, "") if each in self.ontology.relations]
        return self._predicates(node, "FILTER (!isLiteral(?o))")

    def attributes(self, node: Node) -> list[str]:
        if self.ontology:
            return [each for each in self._predicates(node, "") if each in self.ontology.attributes]
        return self._predicates(node, f"FILTER (isLiteral(?o) && lang(?o) = '' && datatype(?o) != {_STRING})")

    def members(self, node: Node) -> set[str]:
        counted = node.kind == "count"
        where = self._answers(node.sources[0] if counted else node, "?m", itertools.count())
        selected = "(COUNT(DISTINCT ?m) AS ?x)" if counted else "DISTINCT (?m AS ?x)"
        values = self._select(f"SELECT {selected} WHERE {{ {where} }}")
        return {value.removeprefix(self.namespace).removesuffix(_FREEBASE_ZONE) for value in values}

    def _predicates(self, node: Node, condition: str) -> list[str]:
        where = f"{self._iri(node.name)} ?x ?o ."
        if node.kind != "entity":
            members = self._answers(node, "?m", itertools.count())
            where = f"{{ SELECT DISTINCT ?m WHERE {{ {members} }} }} ?m ?x ?o ."
        found = self._select(f"SELECT DISTINCT ?x WHERE {{ {where} {condition} }}")
        names = (each.removeprefix(self.namespace) for each in found if each.startswith(self.namespace))
        return sorted(filter(NAME.fullmatch, names))

    def _answers(self, node: Node, member: str, numbers: Iterator[int]) -> str:
        """As in AgentBench, no entity that a set was made from is among its answers."""
        filters = [f"!sameTerm({member}, {self._iri(entity)})" for entity in sorted(node.entities())]
        filters.append(f"(!isLiteral({member}) || lang({member}) = '' || langMatches(lang({member}), 'en'))")
        return f"{self._pattern(node, member, numbers)} FILTER ({' && '.join(filters)})"

    def _pattern(self, node: Node, member: str, numbers: Iterator[int]) -> str:
        if node.kind == "intersection":
            return " ".join(self._pattern(source, member, numbers) for source in node.sources)
        source, link, other = node.sources[0], self._iri(node.name), f"?v{next(numbers)}"
        if source.kind == "entity":
            return f"{self._iri(source.name)} {link} {member} ."
        if node.kind == "neighbors":
            return f"{self._pattern(source, other, numbers)} {other} {link} {member} ."
        # All that tie for the extreme value are kept.
        best, order = f"?v{next(numbers)}", "DESC" if node.kind == "argmax" else "ASC"
        values = f"{self._answers(source, other, numbers)} {other} {link} {best} ."
        extreme = f"{{ SELECT {best} WHERE {{ {values} }} ORDER BY {order}({best}) LIMIT 1 }}"
        return f"{extreme} {self._pattern(source, member, numbers)} {member} {link} {best} ."

    def _iri(self, name: str) -> str:
        return f"<{self.namespace}{name}>"

    def _select(self, query: str) -> list[str]:
        text = self.endpoint.fetch(form={"query": query}, accept="application/sparql-results+json")
        try:
            rows = msgspec.json.decode(text, type=_Results).results.bindings
        except msgspec.DecodeError:
            raise broken(f"{self.endpoint.url} gave no SPARQL results, but {text[:80]!r}.") from None
        return [row["x"].value for row in rows if "x" in row]
