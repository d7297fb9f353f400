"""The loop of a tool agent: a request stands for one episode, and its reply for the whole transcript."""

import asyncio
import sys
import time
import traceback
from collections.abc import Mapping
from copy import copy
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from hbench._process import describe_briefly
from hbench._secrets import scrub
from hbench._settings import PositiveFloat, PositiveInt, flattened, settings_of
from hbench.agents.environment import Environment, ToolDataset, Verdict
from hbench.agents.recordings import EpisodeReplay, is_predictions, player_of, read_predictions
from hbench.agents.roles import Cast, ask_if_it_fits, check_role, of_role
from hbench.agents.task import SampleStatus, as_json
from hbench.agents.tool_episode import AGENT, EpisodeEnded, Player, ToolEpisode
from hbench.analysis.episodes import RECORDED
from hbench.datasets import Dataset
from hbench.errors import HbenchError, InputError
from hbench.inferencers.base import BaseAsyncInferencer, BaseInferencer
from hbench.load import Load
from hbench.models import LocalModel, Model, Replay
from hbench.prompts import Retriever
from hbench.records import Note, Reply, Request, Sample

_CLOSING_S = 10.0
_REPLAYED_AT_ONCE = 8


@dataclass(kw_only=True)
class ToolAgentInferencer(BaseAsyncInferencer):
    """`Reply.turns` has each model call. `details` has the status, verdict, counts and history."""

    episode_timeout_s: PositiveFloat | None = 3600.0
    tool_timeout_s: PositiveFloat | None = 60.0
    max_result_chars: PositiveInt | None = 200_000

    fingerprint_id = "ToolAgentInferencer"

    def __post_init__(self) -> None:
        self._dataset: ToolDataset
        self._samples: dict[str, Sample] = {}
        self._roles: Mapping[str, Model] | None = None
        self._recorded_roles: set[str] = set()
        self._casts: dict[asyncio.AbstractEventLoop, Cast] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_casts": {}}

    def parts_for(self, model: Model, dataset: Dataset) -> tuple[BaseInferencer, Model, Dataset]:
        if not isinstance(dataset, ToolDataset):
            raise InputError(
                f"inferencer=tool_agent needs an environment, and {dataset.label} has none. "
                "Use dataset=tool_agent, with dataset.environment._target_=my_module.my_function."
            )
        if isinstance(model, Replay) and not isinstance(model, EpisodeReplay):
            if not model.path:
                raise InputError("model=replay needs the episodes to play. Set model.path to their file.")
            path = Path(model.path).expanduser()
            own = is_predictions(path)
            dataset, recordings = (dataset, read_predictions(path)) if own else dataset.replaying(path)
            model = EpisodeReplay(name=model.name, path=model.path, stop=model.stop, recordings=recordings)
        bound = copy(self)
        bound.__post_init__()
        bound._dataset = dataset
        if isinstance(model, EpisodeReplay):
            scripts = (script for each in model.recordings.values() for script in each)
            bound._recorded_roles = {role for script in scripts for role in script}
        return bound, model, dataset

    def check(self, model: Model) -> None:
        for role, cast in self._live_roles().items():
            check_role(role, cast)

    def identity(self) -> dict[str, Any]:
        # An episode that ran out of time is played again on resume, so those limits may be raised.
        own = settings_of(self, {"save_every", "episode_timeout_s", "tool_timeout_s"})
        roles = {role: model.identity() for role, model in self._live_roles().items()}
        return own | flattened({"environment": self._dataset.settings(), **roles})

    def notes(self) -> list[Note]:
        roles = self._live_roles().items()
        notes = [(role, Note.of(note)) for role, model in roles for note in model.notes()]
        return [Note(of_role(role, note)) for role, note in notes]

    def get_data_list(self, retriever: Retriever) -> list[Request]:
        self._samples |= {sample.id: sample for sample in retriever.samples}
        return [self._dataset.opening(retriever, sample) for sample in retriever.samples]

    async def answer(self, request: Request, model: Model) -> Reply:
        loop = asyncio.get_running_loop()
        if loop not in self._casts:
            self._casts = {loop: Cast(self._live_roles())}
        async with self._casts[loop].players() as players:
            names = {role: each.label for role, each in self._live_roles().items()}
            if isinstance(model, EpisodeReplay):
                script = request.details["script"]
                players |= {role: player_of(script, role, model) for role in script}
                names |= {role: RECORDED for role in script if role != AGENT}
            else:
                players[AGENT] = partial(ask_if_it_fits, model)
            reply = await self._episode(request, players)
        if names:
            reply.details["roles"] = names
        if isinstance(model, EpisodeReplay):
            reply.details["episode"]["duration_s"] = None
        return reply

    async def _episode(self, request: Request, players: Mapping[str, Player]) -> Reply:
        fatal: list[Exception] = []  # what ends the whole run, such as a refused key

        async def ask(player: Player, request: Request) -> Reply:
            try:
                return await player(request)
            except EpisodeEnded:
                raise
            except Exception as error:
                fatal.append(error)
                raise

        episode = ToolEpisode(
            request,
            {role: partial(ask, player) for role, player in players.items()},
            tool_timeout_s=self.tool_timeout_s,
            max_result_chars=self.max_result_chars,
        )
        began_s, limit = time.monotonic(), asyncio.timeout(self.episode_timeout_s)
        reply, played_out = Reply(turns=episode.turns), True
        try:
            async with limit:
                verdict = await self._play(episode, self._samples[request.id])
        except (Exception, SystemExit, asyncio.CancelledError) as error:
            task = asyncio.current_task()
            if isinstance(error, asyncio.CancelledError) and task and task.cancelling():  # as by Ctrl-C
                raise
            ended = error if isinstance(error, EpisodeEnded) else self._failure(error, late=limit.expired())
            verdict, played_out = Verdict(False, ended.why, ended.status), False
            if ended.failed:
                reply.error, reply.error_kind = scrub(ended.why), ended.error_kind
            cause = error.__cause__ if ended is error else error
            if cause and ended.status == SampleStatus.TASK_ERROR:
                reply.details = {"traceback": scrub("".join(traceback.format_exception(cause)))}
        finally:
            episode._end()
        if fatal:
            raise fatal[0]
        answered = [turn for turn in episode.turns if turn.error is None]
        if answered and reply.error is None:
            # What was said along the way must not pass for an answer with another evaluator.
            reply.text, reply.finish_reason = answered[-1].text * played_out, answered[-1].finish_reason
        reply.details = {
            "status": (verdict.status if verdict else SampleStatus.COMPLETED).value,
            "verdict": as_json(asdict(verdict)) if verdict and reply.error is None else None,
            "episode": episode._counts() | {"duration_s": round(time.monotonic() - began_s, 3)},
            "history": episode.history,
        } | reply.details
        return reply

    async def _play(self, episode: ToolEpisode, sample: Sample) -> Verdict | None:
        make = partial(self._dataset.new_environment, sample)
        environment: Environment = await episode.call(make, "Making the environment")
        try:
            going_on = await environment.start(episode) is not False
            while going_on:
                if len(episode.turns) == self._dataset.max_turns:
                    why = f"It had not ended after {len(episode.turns)} turns (dataset.max_turns)."
                    raise EpisodeEnded(SampleStatus.TASK_LIMIT_REACHED, why)
                reply = await episode._ask(environment.tools, must_call=environment.must_call)
                going_on = await environment.step(episode, reply)
            return _as_verdict(await environment.judge(episode))
        finally:
            try:
                async with asyncio.timeout(_CLOSING_S):
                    await environment.close()
            except Exception as error:  # the verdict is in, and must not be lost over it
                print(f"The environment's close() failed: {describe_briefly(error)}", file=sys.stderr)

    def _failure(self, error: BaseException, *, late: bool) -> EpisodeEnded:
        if late:  # how long it took depends on the server and the machine, so this is not the model's zero
            why = f"The episode took over {self.episode_timeout_s:g} s. Raise inferencer.episode_timeout_s."
            return EpisodeEnded(SampleStatus.TASK_LIMIT_REACHED, why, failed=True)
        why = str(error) if isinstance(error, HbenchError) else describe_briefly(error)
        return EpisodeEnded(SampleStatus.TASK_ERROR, scrub(f"The environment failed: {why}"), failed=True)

    def _live_roles(self) -> Mapping[str, Model]:
        if self._roles is None:
            cast = self._dataset.cast()
            self._roles = {role: model for role, model in cast.items() if role not in self._recorded_roles}
        return self._roles

    def _local_concurrency(self, model: LocalModel, load: Load) -> int:
        return load.concurrency or (_REPLAYED_AT_ONCE if isinstance(model, Replay) else model.batch_size)


def _as_verdict(judged: Any) -> Verdict | None:
    if judged is None:
        return None
    verdict = judged if isinstance(judged, Verdict) else Verdict(judged)
    score = verdict.score.item() if hasattr(verdict.score, "item") else verdict.score  # numpy's
    if not (isinstance(score, int | float) and 0 <= score <= 1):
        raise TypeError(f"its verdict is {score!r:.60}, not true, false or a share from 0 to 1")
    return replace(
        verdict, score=score, status=SampleStatus(verdict.status), metrics=as_json(verdict.metrics)
    )
