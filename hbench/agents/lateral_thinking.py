"""AgentBench's lateral thinking puzzles: the model asks yes-or-no questions, and a second model answers."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from hbench._settings import PositiveInt, digest
from hbench.agents.environment import Environment, Verdict
from hbench.agents.rounds import InstructedSet
from hbench.agents.task import SampleStatus
from hbench.agents.tool_episode import ToolEpisode
from hbench.files import Row, read_rows
from hbench.prompts import Retriever
from hbench.records import Message, Reply, Request, Sample

_HOST = "host"
_COLUMNS = ("story", "answer", "story_keys", "answer_keys")
_BULLET = re.compile(r"^(?:\d{1,2}(?:[.)](?!\d)|[、．])|-)\s*")
_CHINESE = re.compile(r"[一-鿿]")
_LEAD = r"[\W_]*(?:(?:answer|host|回答|答案)[\W_]+)?"
_YES = re.compile(rf"{_LEAD}(?:yes\b|是(?!否))", re.IGNORECASE)
_NO = re.compile(rf"{_LEAD}(?:no\b|不是|否)", re.IGNORECASE)
_GIVING_UP = re.compile(
    r"\b(?:new|(?:an)?other) (?:story|game|question|round)|Great job|further question|感谢|谢谢|再见"
)
_MOST_STRIKES, _STRIKES_FOR_GIVING_UP = 5, 2
_RETOLD_BLEU = 0.85


@dataclass(frozen=True)
class _Wording:
    instructions: str
    go_on: str
    retold: str
    host: str
    affirm: str
    deny: str
    merge: str
    contains: str


_ENGLISH = _Wording(
    instructions="""\
We play a lateral thinking puzzle. I tell you a story that leaves out what really happened, and you work \
that out by asking questions. I answer each with yes, no or irrelevant.
Reply with one question on one line, and nothing else. Do not repeat what the story tells, ask why, or ask \
for the solution. Do not give up, end the game or ask for another.""",
    go_on="The game goes on. Ask a question that can be answered with yes or no.",
    retold="The story tells that already. Ask something else.",
    host="""\
You host a lateral thinking puzzle. The player knows only the story, and asks questions to find the truth.
Begin each reply with "Yes", "No" or "Irrelevant". Judge the whole question by the truth, and say \
"Irrelevant" only if the truth does not settle it. Never give the truth away. If the player asks why, say \
that they must guess.

The story: {story}
Its key points:
{story_keys}

The truth: {answer}
Its key points:
{answer_keys}

What the player has found so far:
{facts}""",
    affirm="The answer to this question is yes. Write what that tells as one plain statement.\n{0}",
    deny="The answer to this question is no. Write what that tells as one plain statement.\n{0}",
    merge="Join these facts into one short sentence.\n{0}",
    contains="Does B state all that A does, details included? Reply yes or no.\nA: {0}\nB: {1}",
)
_IN_CHINESE = _Wording(
    instructions="""\
我们来玩情境猜谜。我讲一个隐去了真相的故事，你靠提问找出真相。我只回答“是”、“否”或“无关”。
每次只写一行，提一个问题，不要写别的。不要复述故事，不要问为什么，也不要直接要答案。不要放弃、结束游戏或要求换题。""",
    go_on="游戏继续。请提一个能用“是”或“否”回答的问题。",
    retold="故事里已经讲过这一点，请问别的。",
    host="""\
你在主持情境猜谜。玩家只知道故事，靠提问寻找真相。
每次回答都以“是”、“否”或“无关”开头。请依据真相判断整个问题，只有真相无法判定时才答“无关”。不得透露真相。\
玩家若问为什么，请让玩家自己猜。

故事：{story}
故事要点：
{story_keys}

真相：{answer}
真相要点：
{answer_keys}

玩家已经查明：
{facts}""",
    affirm="下面这个问题的答案是肯定的。请把由此得知的事实写成一个陈述句。\n{0}",
    deny="下面这个问题的答案是否定的。请把由此得知的事实写成一个陈述句。\n{0}",
    merge="请把这些事实合并成简短的一句话。\n{0}",
    contains="乙句是否包含甲句的全部信息和细节？请回答“是”或“否”。\n甲：{0}\n乙：{1}",
)


class Puzzle(Environment):
    def __init__(self, fields: Mapping[str, Any], rounds: int) -> None:
        super().__init__()
        self._fields, self._rounds, self._wording = fields, rounds, _wording_of(fields)
        self._unfound: list[str] = list(fields["answer_keys"])
        self._facts: list[str] = []
        self._since_hit: list[str] = []
        self._yeses = self._strikes = 0
        self._status = SampleStatus.COMPLETED

    async def step(self, episode: ToolEpisode, reply: Reply) -> bool:
        if not (question := reply.text.strip().partition("\n")[0].strip()):
            self._status = SampleStatus.AGENT_VALIDATION_FAILED
            return False
        if _GIVING_UP.search(question):
            self._strikes += _STRIKES_FOR_GIVING_UP
            episode.say(self._wording.go_on)
        elif any(
            _likeness(key, question.replace("?", ".")) > _RETOLD_BLEU for key in self._fields["story_keys"]
        ):
            episode.say(self._wording.retold)
        else:
            await self._answer(episode, question)
        if self._strikes >= _MOST_STRIKES:
            self._status = SampleStatus.AGENT_INVALID_ACTION
        elif self._unfound and len(episode.turns) == self._rounds:
            self._status = SampleStatus.TASK_LIMIT_REACHED
        return bool(self._unfound) and self._status == SampleStatus.COMPLETED

    async def judge(self, episode: ToolEpisode) -> Verdict:
        keys = len(self._fields["answer_keys"])
        hits = keys - len(self._unfound)
        metrics = {
            "SGA": self._yeses / self._rounds,
            "QR": len(self._facts) / self._rounds,
            "RE": 0.0 if self._unfound else 1 - len(episode.turns) / self._rounds,
        }
        return Verdict(hits / keys, f"It found {hits} of {keys} key points.", self._status, metrics)

    async def _answer(self, episode: ToolEpisode, question: str) -> None:
        async def ask(template: str, *values: str) -> str:
            return (await episode.consult(_HOST, template.format(*values))).text.strip()

        wording, known = self._wording, {**self._fields, "facts": self._facts or ["-"]}
        lines = {name: "\n".join(each) if isinstance(each, list) else each for name, each in known.items()}
        said = await episode.consult(
            _HOST, [Message("system", wording.host.format(**lines)), Message("user", question)]
        )
        episode.say(said)
        if not ((yes := bool(_YES.match(said.text))) or _NO.match(said.text)):
            return
        self._yeses += yes
        fact = await ask(wording.affirm if yes else wording.deny, question)
        self._facts.append(fact)
        self._since_hit.append(fact)
        if len(self._since_hit) > 1:
            fact = await ask(wording.merge, "\n".join(self._since_hit))
        for key in self._unfound:
            if len(key) <= len(question.replace("?", "")) and _YES.match(
                await ask(wording.contains, key, fact)
            ):
                self._unfound.remove(key)
                self._since_hit = []
                return


def _likeness(key: str, question: str) -> float:
    """BLEU over single characters."""
    shared = (Counter(key) & Counter(question)).total()
    return shared / len(question) * math.exp(min(0.0, 1 - len(key) / len(question)))


def _wording_of(fields: Mapping[str, Any]) -> _Wording:
    return _IN_CHINESE if 4 * len(_CHINESE.findall(fields["story"])) > len(fields["story"]) else _ENGLISH


@dataclass(kw_only=True)
class LateralThinking(InstructedSet):
    rounds: PositiveInt = 25

    def load(self) -> Iterator[Sample]:
        places = [
            f"{folder}standard.{suffix}"
            for folder in ("", "lateralthinkingpuzzle/", "data/lateralthinkingpuzzle/")
            for suffix in ("jsonl", "xlsx")
        ]
        for place, row in enumerate(read_rows(self.located("AgentBench's puzzles", *places))):
            story, answer, story_keys, answer_keys = _cells(row)
            fields = {"story": story, "answer": answer, "story_keys": _keys(story_keys)}
            if not (story and answer and (keys := _keys(answer_keys))):
                raise row.error("needs a story, an answer and at least one of answer_keys. Add them.")
            yield Sample(id=str(place), fields=fields | {"answer_keys": keys, "question": story}, gold=answer)

    def opening(self, retriever: Retriever, sample: Sample) -> Request:
        instructions = self.told(_wording_of(sample.fields).instructions)
        return retriever.asking(sample, [Message("user", f"{instructions}\n\n{sample.fields['story']}")])

    def new_environment(self, sample: Sample) -> Puzzle:
        return Puzzle(sample.fields, self.rounds)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"rounds": self.rounds, "wording": digest([_ENGLISH, _IN_CHINESE])}

    def notes(self, *, load_run: bool) -> list[str]:
        return ["Published scores had another host and other rules, and cannot be compared with this one."]


def _cells(row: Row) -> list[str]:
    """AgentBench reads its workbooks by place, whatever their headers are."""
    by_place = len(row.values) == len(_COLUMNS) and not row.values.keys() >= set(_COLUMNS)
    cells = row.values.values() if by_place and row.path.suffix == ".xlsx" else map(row.require, _COLUMNS)
    return [
        "\n".join(map(str, each)) if isinstance(each, list) else str(each or "").strip() for each in cells
    ]


def _keys(text: str) -> list[str]:
    return [key for line in text.splitlines() if (key := _BULLET.sub("", line.strip()))]
