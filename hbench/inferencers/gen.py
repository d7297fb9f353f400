from collections.abc import Sequence

from hbench.errors import InputError
from hbench.inferencers.base import BaseApiInferencer, BaseLocalInferencer, Emit
from hbench.models import ApiModel, LocalModel
from hbench.prompts import Retriever
from hbench.records import Prediction, Reply, Request, Traffic


class GenInferencer(BaseApiInferencer, BaseLocalInferencer):
    """One prompt, one generated reply."""

    def get_data_list(self, retriever: Retriever) -> list[Request]:
        for sample in retriever.samples:
            if len(sample.turns) > 1 and sample.gold is not None:
                raise InputError(
                    f"The answer of sample {sample.id} is to the last of {len(sample.turns)} turns, but "
                    "inferencer=gen asks only the first. Use inferencer=multi_turn."
                )
        return [retriever.request(sample) for sample in retriever.samples]

    async def do_request(self, request: Request, model: ApiModel) -> Reply:
        return await model.generate(request)

    def batch_inference(self, requests: Sequence[Request], model: LocalModel) -> list[Reply]:
        return model.generate(requests)

    def _run_local(self, requests: Sequence[Request], model: LocalModel, emit: Emit) -> None:
        if type(self).batch_inference is not GenInferencer.batch_inference:
            return super()._run_local(requests, model, emit)
        # With no batch to wait for, a slow reply holds up neither the next prompt nor the saving of others.
        for request, reply in model.generate_each(requests, lambda count: emit(Traffic(sent=count))):
            emit(Traffic.of(reply))
            emit(Prediction.of(request, reply))
        return None
