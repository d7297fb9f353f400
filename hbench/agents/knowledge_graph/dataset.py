"""The questions about a knowledge graph, and the endpoint that holds it."""

import inspect
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import msgspec

from hbench._settings import PositiveInt, digest
from hbench.agents.knowledge_graph.graph import NAME, Graph, Ontology
from hbench.agents.knowledge_graph.walk import Walk
from hbench.agents.rounds import InstructedSet
from hbench.agents.services import Service
from hbench.agents.tool_episode import EpisodeEnded
from hbench.errors import InputError
from hbench.files import read_rows
from hbench.prompts import Retriever
from hbench.records import Message, Request, Sample

_TASK = """\
You answer a question from a knowledge graph, which you explore step by step from the question's entities. \
Sets of results are kept in variables, named #0, #1 and so on. You never see their members."""
_ENDING = "Once a variable holds the answer, reply with its name, as in:\nFinal Answer: #3"
IN_TEXT = f"""{_TASK} These are the functions:

{{functions}}

Take one action in each reply, after a short thought, as in:
Thought: I need the relations of Lake Vesna.
Action: get_relations(Lake Vesna)

{_ENDING}"""
IN_CALLS = f"{_TASK} Explore with the tools.\n{_ENDING}"
_PLACES = [
    f"{folder}{name}.json"
    for name in ("std", "dev")
    for folder in ("", "knowledgegraph/", "data/knowledgegraph/")
]
_ENTITIES_TRIED = 50


class _Answer(msgspec.Struct):
    answer_argument: str | int


class _Question(msgspec.Struct):
    question: str
    entities: dict[str, str]  # each one's id, by its name
    answer: list[_Answer]


@dataclass(kw_only=True)
class KnowledgeGraph(InstructedSet):
    url: str | None = None
    namespace: str = "http://rdf.freebase.com/ns/"
    ontology: str | None = None
    function_calling: bool = False
    max_turns: PositiveInt | None = 15

    def load(self) -> Iterator[Sample]:
        for place, row in enumerate(read_rows(self._file)):
            try:
                asked = msgspec.convert(row.values, _Question)
            except msgspec.ValidationError as error:
                raise row.error(f"is no question about a graph ({error}). Correct it.") from None
            asked.entities = {name.strip(): id.strip() for name, id in asked.entities.items()}
            if not asked.question.strip():
                raise row.error("is empty. Fill it in, or remove the row.", "question")
            if not (asked.answer and asked.entities and all(map(NAME.fullmatch, asked.entities.values()))):
                raise row.error("needs an answer, and entities whose ids can end an IRI. Correct it.")
            gold = sorted({str(each.answer_argument).strip() for each in asked.answer})
            yield Sample(
                id=str(place), fields={"question": asked.question, "entities": asked.entities}, gold=gold
            )

    def check(self, *, load_run: bool) -> None:
        entities = [id for sample in self.samples for id in sample.fields["entities"].values()]
        try:
            known = self._graph.knows_any(entities[:_ENTITIES_TRIED])
        except EpisodeEnded as failure:
            raise InputError(f"{failure.why} Check dataset.url.") from None
        if not known:
            raise InputError(
                f"The graph at {self._graph.endpoint.url} has none of the questions' entities, such as "
                f"<{self.namespace}{entities[0]}>. Check dataset.url and dataset.namespace."
            )

    def opening(self, retriever: Retriever, sample: Sample) -> Request:
        walk = self.new_environment(sample)
        functions = "\n".join(
            f"{name}({', '.join(inspect.signature(function).parameters)}): {function.__doc__}"
            for name, function in walk.functions.items()
        )
        instructions = self.told(IN_CALLS if self.function_calling else IN_TEXT).replace(
            "{functions}", functions
        )
        question = (
            f"Question: {sample.fields['question']}\nEntities: [{', '.join(sample.fields['entities'])}]"
        )
        messages = [Message("system", instructions), Message("user", question)]
        return retriever.asking(sample.replace(tools=tuple(tool.schema for tool in walk.tools)), messages)

    def new_environment(self, sample: Sample) -> Walk:
        return Walk(self._graph, sample.fields["entities"], set(sample.gold), calls=self.function_calling)

    def settings(self) -> dict[str, Any]:
        ontology = self._ontology and digest([self._ontology])
        return super().settings() | {"namespace": self.namespace, "ontology": ontology}

    def notes(self, *, load_run: bool) -> list[str]:
        notes = [f"The questions are those of {self._file.name}."]
        if not self.ontology:
            notes.append("Without dataset.ontology, variables have no types and every relation is listed.")
        return notes

    @property
    def _file(self) -> Path:
        return self.located("a file of questions, such as AgentBench's std.json", *_PLACES)

    @cached_property
    def _ontology(self) -> Ontology | None:
        return Ontology.read(Path(self.ontology).expanduser()) if self.ontology else None

    @cached_property
    def _graph(self) -> Graph:
        if not NAME.fullmatch(self.namespace):
            raise InputError(f"dataset.namespace={self.namespace} cannot begin an IRI. Correct it.")
        return Graph(Service(self.url, "a SPARQL endpoint"), self.namespace, self._ontology)
