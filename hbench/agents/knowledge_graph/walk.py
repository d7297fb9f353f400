"""The rules of a knowledge graph episode: seven functions that build variables, and a final answer."""

import inspect
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Annotated, Literal

from hbench.agents.environment import Environment, Verdict
from hbench.agents.knowledge_graph.graph import Graph, Node
from hbench.agents.task import SampleStatus
from hbench.agents.tool_episode import EpisodeEnded, ToolEpisode
from hbench.agents.tools import Refusal
from hbench.records import Reply

_FINAL = re.compile(r"Final Answer\W*?#(\d+)", re.IGNORECASE)
_ACTION = re.compile(r"Action[*\s]*:[*`\s]*(\w+)\((.*)\)")
_LARGEST_QUERY = 100  # patterns; each intersection of a variable with itself would double them

Start = Annotated[str, "An entity of the question, or a variable such as #0"]
Variable = Annotated[str, "A variable, such as #0"]


class Walk(Environment):
    def __init__(self, graph: Graph, entities: Mapping[str, str], gold: set[str], *, calls: bool) -> None:
        functions: list[Callable[..., str]] = [self.get_relations, self.get_neighbors, self.intersection]
        functions += [self.get_attributes, self.argmax, self.argmin, self.count]
        super().__init__(functions if calls else [])
        self.functions = {function.__name__: function for function in functions}
        self._graph, self._gold = graph, gold
        self._entities = {key: Node("entity", id) for name, id in entities.items() for key in (id, name)}
        self._variables: dict[str, Node] = {}
        self._relations: dict[Node, list[str]] = {}
        self._attributes: dict[Node, list[str]] = {}

    def get_relations(self, variable: Start) -> str:
        """List the relations that lead from an entity or a variable."""
        node = self._set(variable, or_entity=True)
        self._relations[node] = self._graph.relations(node)
        return f"[{', '.join(self._relations[node])}]"

    def get_neighbors(self, variable: Start, relation: str) -> str:
        """Make a variable of all that a relation leads to. get_relations must have listed the relation."""
        node = self._set(variable, or_entity=True)
        if relation not in self._relations.get(node, ()):
            raise Refusal(f"get_relations({variable}) has not listed {relation}.")
        range_ = self._graph.ontology.ranges.get(relation) if self._graph.ontology else None
        return self._new(Node("neighbors", relation, (node,), range_))

    def intersection(self, variable1: Variable, variable2: Variable) -> str:
        """Make a variable of what is in both. They must be of the same type."""
        first, second = self._set(variable1), self._set(variable2)
        if first.type != second.type:
            raise Refusal(f"{variable1} and {variable2} are of different types.")
        return self._new(Node("intersection", "", (first, second), first.type))

    def get_attributes(self, variable: Variable) -> str:
        """List the numbers and dates by which a variable's members can be ranked."""
        node = self._set(variable)
        self._attributes[node] = self._graph.attributes(node)
        return f"[{', '.join(self._attributes[node])}]"

    def argmax(self, variable: Variable, attribute: str) -> str:
        """Make a variable of the members with the highest value. get_attributes must have listed it."""
        return self._extreme("argmax", variable, attribute)

    def argmin(self, variable: Variable, attribute: str) -> str:
        """Make a variable of the members with the lowest value. get_attributes must have listed it."""
        return self._extreme("argmin", variable, attribute)

    def count(self, variable: Variable) -> str:
        """Make a variable that is the number of a variable's members."""
        return self._new(Node("count", "", (self._set(variable),)))

    async def step(self, episode: ToolEpisode, reply: Reply) -> bool:
        if self.tools and reply.tool_calls:
            return await super().step(episode, reply)
        if final := _FINAL.search(reply.text):
            if (answer := self._variables.get(f"#{final[1]}")) is None:
                why = f"Its final answer, #{final[1][:20]}, is no variable."
                raise EpisodeEnded(SampleStatus.AGENT_VALIDATION_FAILED, why)
            self._answer = answer
            return False
        if not self.tools and (action := _ACTION.search(reply.text)):
            episode.say(
                f"Observation: {await episode.call(partial(self._act, *action.groups()), 'The graph')}"
            )
        else:
            act = "Call a tool" if self.tools else "Write Action: function(arguments)"
            episode.say(f"{act}, or end with Final Answer: #N.")
        return True

    async def judge(self, episode: ToolEpisode) -> Verdict:
        found: set[str] = await episode.call(partial(self._graph.members, self._answer), "The graph")
        f1 = 2 * len(found & self._gold) / (len(found) + len(self._gold))
        metrics = {"exact_match": float(found == self._gold), "answered": float(bool(found))}
        return Verdict(f1, f"Its answer is {sorted(found)!r:.200}.", metrics=metrics)

    def _act(self, name: str, written: str) -> str:
        if name not in self.functions:
            return f"Error: there is no function {name}."
        wanted = len(inspect.signature(self.functions[name]).parameters)
        # From the right, since an entity's name may hold commas.
        arguments = [each.strip() for each in written.rsplit(",", wanted - 1)]
        if len(arguments) < wanted:
            return f"Error: {name} takes {wanted} arguments."
        try:
            return self.functions[name](arguments[0], *(each.strip("'\"") for each in arguments[1:]))
        except Refusal as refusal:
            return f"Error: {refusal}"

    def _set(self, written: str, *, or_entity: bool = False) -> Node:
        known = self._variables | (self._entities if or_entity else {})
        spellings = (written, written.strip(), written.strip()[1:-1] if written.strip()[:1] in "'\"" else "")
        if (node := next((known[each] for each in spellings if each in known), None)) is None:
            raise Refusal(f"{written} is no variable{' and no entity of the question' * or_entity}.")
        if node.kind == "count":
            raise Refusal(f"{written} is a number, which can only be the final answer.")
        return node

    def _extreme(self, kind: Literal["argmax", "argmin"], variable: str, attribute: str) -> str:
        node = self._set(variable)
        if attribute not in self._attributes.get(node, ()):
            raise Refusal(f"get_attributes({variable}) has not listed {attribute}.")
        return self._new(Node(kind, attribute, (node,), node.type))

    def _new(self, node: Node) -> str:
        if node.size > _LARGEST_QUERY:
            raise Refusal("That variable would take too many steps to compute.")
        self._variables[name := f"#{len(self._variables)}"] = node
        if node.kind == "count":
            return f"variable {name}, which is a number"
        return f"variable {name}, which are instances of {node.type}" if node.type else f"variable {name}"
