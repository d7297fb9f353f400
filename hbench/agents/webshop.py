"""WebShop (Yao et al. 2022), played against its authors' web site, which the user runs."""

import re
import secrets
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from html.parser import HTMLParser
from typing import Annotated

from hbench._settings import PositiveInt
from hbench.agents.environment import Verdict
from hbench.agents.rounds import InstructedSet, Rounds, broken
from hbench.agents.services import Service
from hbench.agents.task import SampleStatus
from hbench.agents.tool_episode import EpisodeEnded, ToolEpisode
from hbench.agents.tools import ToolResult
from hbench.errors import InputError
from hbench.prompts import Retriever
from hbench.records import Message, Reply, Request, Sample

_TASK = """\
You shop in a web store, and must buy the product that best meets the instruction on the page. In each turn \
you see the page and its available actions. You can search with keywords of your own, or click one of the \
clickables. Choose a product's options before you buy it. An action that is not valid does nothing."""
IN_TEXT = f"""{_TASK}
Reply with a thought and one action, search[keywords] or click[clickable], as in:

Thought: I will look for it.
Action: search[blue wool socks]"""
IN_CALLS = f"{_TASK}\nCall one tool in every reply. Nobody will answer a question of yours."

_ACTION = re.compile(r"Action[*\s]*:[*`\s]*(search|click)\[(.*)\]", re.IGNORECASE)
_UNSEEN = ("style", "script", "title")


@dataclass(frozen=True)
class _Link:
    url: str
    posts: bool = False


class Page(HTMLParser):
    """What WebShop's own text mode takes from a page."""

    def __init__(self, html: str) -> None:
        super().__init__()
        self.texts: list[str] = []
        self.clickables: dict[str, _Link] = {}
        self.has_search_bar = self.has_instruction = False
        self.reward: float | None = None
        self._form, self._tag, self._in_reward = "", "", False
        self._open: tuple[str, _Link, int] | None = (
            None  # a clickable's tag and link, and where its text starts
        )
        self.feed(html)
        self.close()

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        values = {name: value or "" for name, value in attrs}
        classes, id = values.get("class", "").split(), values.get("id")
        self._tag = tag
        self.has_search_bar |= id == "search_input"
        self.has_instruction |= id == "instruction-text"
        self._in_reward |= id == "reward"
        if tag == "form":
            self._form = values.get("action", "")
        elif values.get("type") == "radio" and "data-url" in values:
            self.clickables[values.get("value", "").strip().lower()] = _Link(values["data-url"])
        elif "btn" in classes or "product-link" in classes:
            link = _Link(values["href"]) if "href" in values else _Link(self._form, posts=True)
            self._open = tag, link, len(self.texts)

    def handle_endtag(self, tag: str) -> None:
        self._tag = ""
        if self._open and self._open[0] == tag:
            _, link, first = self._open
            self.clickables[" ".join(self.texts[first:]).lower()] = link
            self._open = None

    def handle_data(self, data: str) -> None:
        if self._tag in _UNSEEN or not data.strip():
            return
        self.texts.append(data.strip())
        if self._in_reward and self._tag == "pre":
            self._in_reward = False
            try:
                self.reward = float(data)
            except ValueError:
                raise broken(f"The shop's reward is {data[:40]!r}, not a number.") from None

    def shown(self) -> str:
        actions = {"has_search_bar": self.has_search_bar, "clickables": list(self.clickables)}
        return f"Observation:\n{' [SEP] '.join(self.texts)}\n\nAvailable Actions:\n{actions}"


class Visit(Rounds):
    def __init__(self, shop: Service, goal: int, *, function_calling: bool) -> None:
        super().__init__([self.search_action, self.click_action] if function_calling else [])
        # The shop gives goal N to a new session whose name holds "fixed" and ends in _N.
        self._shop, self._home = shop, f"{secrets.token_hex(6)}_fixed_{goal}"

    def search_action(self, keywords: Annotated[str, "What to look for"]) -> ToolResult:
        """Search the store."""
        # The site puts the words in a path, where it cannot read a slash back.
        if not (words := " ".join(keywords.replace("/", " ").lower().split())):
            return ToolResult(self._page.shown(), refused=True)
        return self._load(self._home, {"search_query": words})

    def click_action(self, value: Annotated[str, "One of the clickables"]) -> ToolResult:
        """Click a button, a product or an option."""
        name = value.strip().lower()
        if name == "search" or not (link := self._page.clickables.get(name)):
            return ToolResult(self._page.shown(), refused=True)
        return self._load(link.url, {} if link.posts else None)

    def enter(self) -> str:
        shown = self._load(self._home, None).text
        if not (self._page.has_search_bar and self._page.has_instruction):
            raise broken(f"{self._shop.url} shows no WebShop search page.")
        return shown

    async def start(self, episode: ToolEpisode) -> None:
        episode.say(await episode.call(self.enter, "The shop"))

    async def step(self, episode: ToolEpisode, reply: Reply) -> bool:
        if self.tools:
            return await super().step(episode, reply)
        if not (action := _ACTION.search(reply.text)):
            raise EpisodeEnded(SampleStatus.AGENT_VALIDATION_FAILED, "The reply has no search or click.")
        act = self.search_action if action[1].lower() == "search" else self.click_action
        episode.say((await episode.call(partial(act, action[2]), "The shop")).text)
        return not self.over

    async def judge(self, episode: ToolEpisode) -> Verdict:
        assert self._page.reward is not None
        return Verdict(self._page.reward, metrics={"success_rate": float(self._page.reward == 1)})

    def _load(self, link: str, form: dict[str, str] | None) -> ToolResult:
        self._page = Page(self._shop.fetch(link, form))
        self.over = self._page.reward is not None
        return ToolResult("Bought." if self.over else self._page.shown())


@dataclass(kw_only=True)
class WebShop(InstructedSet):
    url: str | None = None
    goals: PositiveInt = 200
    function_calling: bool = False
    max_turns: PositiveInt | None = 10

    def load(self) -> Iterator[Sample]:
        for goal in range(self.goals):
            yield Sample(id=str(goal), fields={"question": f"The shop's goal {goal}"})

    def check(self, *, load_run: bool) -> None:
        try:  # the first visit also has the shop load its catalogue, which takes longer than a tool may
            self.new_environment(self.samples[-1]).enter()
        except EpisodeEnded as failure:
            raise InputError(f"{failure.why} Check dataset.url and dataset.goals.") from None

    def opening(self, retriever: Retriever, sample: Sample) -> Request:
        instructions = self.told(IN_CALLS if self.function_calling else IN_TEXT)
        tools = tuple(tool.schema for tool in self.new_environment(sample).tools)
        return retriever.asking(sample.replace(tools=tools), [Message("system", instructions)])

    def new_environment(self, sample: Sample) -> Visit:
        return Visit(self._shop, int(sample.id), function_calling=self.function_calling)

    def notes(self, *, load_run: bool) -> list[str]:
        return ["Goals and rewards are the shop's, so compare only runs against the same catalogue."]

    @cached_property
    def _shop(self) -> Service:
        return Service(self.url and f"{self.url.rstrip('/')}/", "a WebShop site")
