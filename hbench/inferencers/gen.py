from collections.abc import Sequence

from hbench.inferencers.base import BaseApiInferencer, BaseLocalInferencer
from hbench.models import ApiModel, LocalModel
from hbench.prompts import Retriever
from hbench.records import Reply, Request


class GenInferencer(BaseApiInferencer, BaseLocalInferencer):
    """One prompt, one generated reply."""

    def get_data_list(self, retriever: Retriever) -> list[Request]:
        return [retriever.request(sample) for sample in retriever.samples]

    async def do_request(self, request: Request, model: ApiModel) -> Reply:
        return await model.generate(request)

    def batch_inference(self, requests: Sequence[Request], model: LocalModel) -> list[Reply]:
        return model.generate(requests)
