"""Asks how probable each answer is, instead of asking for one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from math import isnan
from typing import Any, Literal

from hbench._process import elapsed_ms, epoch_s, now_ns
from hbench.errors import InputError
from hbench.inferencers.base import BaseApiInferencer, BaseLocalInferencer
from hbench.models import ApiModel, LocalModel, Model
from hbench.models.base import NOT_A_NUMBER, pairs_of
from hbench.prompts import Retriever
from hbench.prompts.template import Candidate, with_system
from hbench.records import Likelihood, Prompt, Reply, Request, Sample, Timings

_IMPOSSIBLE = -9999.0  # JSON has no minus infinity


@dataclass(kw_only=True)
class PPLInferencer(BaseApiInferencer, BaseLocalInferencer):
    scope: Literal["continuation", "prompt"] = "continuation"

    fingerprint_id = "PPLInferencer"

    def check(self, model: Model) -> None:
        if isinstance(model, ApiModel) and type(model).loglikelihood is ApiModel.loglikelihood:
            raise InputError(
                f"inferencer=ppl needs the log-probabilities of a prompt, which {type(model).__name__} "
                "does not give. Use model=vllm_completions or model=hf_local, or inferencer=gen."
            )
        if isinstance(model, LocalModel) and type(model).loglikelihood is LocalModel.loglikelihood:
            raise InputError(f"{model.label} gives no log-probabilities. Use inferencer=gen.")
        model.check_likelihood()

    def get_data_list(self, retriever: Retriever) -> list[Request]:
        return [retriever.fitted(each, partial(self._request, retriever, each)) for each in retriever.samples]

    async def do_request(self, request: Request, model: ApiModel) -> Reply:
        began_ns = now_ns()
        found = await model.loglikelihood(pairs_of(request))
        return found if isinstance(found, Reply) else self._reply(request, found, "server", began_ns)

    def batch_inference(self, requests: Sequence[Request], model: LocalModel) -> list[Reply]:
        began_ns, asked = now_ns(), [pairs_of(request) for request in requests]
        try:
            found = iter(model.loglikelihood([pair for pairs in asked for pair in pairs]))
        except MemoryError as error:
            if len(requests) == 1:
                return [Reply(error=str(error) or "Out of memory.", error_kind="server")]
        else:
            return [
                self._reply(request, list(islice(found, len(pairs))), "tokenizer", began_ns)
                for request, pairs in zip(requests, asked, strict=True)
            ]
        return [reply for request in requests for reply in self.batch_inference([request], model)]

    def _request(self, retriever: Retriever, sample: Sample, examples: Sequence[Sample]) -> Request:
        if sample.media or sample.tools or sample.turns:
            raise InputError(
                f"inferencer=ppl scores text alone, and sample {sample.id} has media, tools or turns. "
                "Use the dataset's usual inferencer."
            )
        candidates = retriever.template.candidates(sample, examples)
        if not any(each.context or each.continuation.strip() for each in candidates):
            raise InputError(
                f"Sample {sample.id} has no text to score. Remove it, or correct dataset.prompt."
            )
        whole = self.scope == "prompt"
        if whole and sample.gold is not None and len(candidates) == 1:
            raise InputError(
                f"inferencer.scope=prompt ranks options, and sample {sample.id} has none. "
                "Use inferencer.scope=continuation."
            )
        contexts = [_whole(each) if whole else each.context for each in candidates]
        details: dict[str, Any] = {
            "continuations": [None if whole else each.continuation for each in candidates],
            "labels": [each.label for each in candidates],
            "characters": [each.characters for each in candidates],
        }
        if any(context != contexts[0] for context in contexts):
            details["contexts"] = [with_system(each, retriever.dataset.system_prompt) for each in contexts]
        request = retriever.asking(sample, contexts[0])
        return request.replace(max_out_len=0, stop=(), json_schema=None, details=details)

    def _reply(
        self,
        request: Request,
        found: list[Likelihood],
        counter: Literal["server", "tokenizer"],
        began_ns: int,
    ) -> Reply:
        timings = Timings(sent_s=epoch_s(began_ns), e2e_ms=elapsed_ms(began_ns, now_ns()))
        if any(isnan(each.logprob) for each in found):
            return Reply(error=NOT_A_NUMBER, error_kind="server", timings=timings)
        logprobs = [each.logprob if each.logprob > float("-inf") else _IMPOSSIBLE for each in found]
        details: dict[str, Any] = request.details | {"tokens": [each.tokens for each in found]}
        ranking = logprobs
        if self.scope == "prompt":
            ranking = [logprob / each.tokens for logprob, each in zip(logprobs, found, strict=True)]
            details["mean_loss"] = [-mean for mean in ranking]
        else:
            details["greedy"] = [each.greedy for each in found]
        return Reply(
            text=details["labels"][ranking.index(max(ranking))] or "",
            logprobs=logprobs,
            details=details,
            input_tokens=sum(each.context_tokens + each.tokens for each in found),
            token_source=counter,
            context_cut=any(each.context_cut for each in found),
            timings=timings,
        )


def _whole(candidate: Candidate) -> Prompt:
    if isinstance(candidate.context, str):
        return candidate.context + candidate.continuation
    *earlier, last = candidate.context
    return [*earlier, last.replace(content=last.content + candidate.continuation)]
