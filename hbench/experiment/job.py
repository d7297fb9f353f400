"""A job: one model on one dataset, with the parts that prompt and score it."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property

from hbench._settings import PositiveInt, derive_seed
from hbench.agents.dataset import AgentDataset
from hbench.datasets import Dataset
from hbench.errors import InputError
from hbench.evaluators import Auto, CodeTests, Evaluator, IFEval, Judge
from hbench.evaluators.likelihood import LogLikelihood
from hbench.inferencers import AgentInferencer, BaseInferencer, GenInferencer, PPLInferencer
from hbench.models import Model
from hbench.prompts import Retriever, ZeroRetriever
from hbench.records import Request, Sample


@dataclass(kw_only=True)
class Job:
    """One model on one dataset."""

    model: Model
    dataset: Dataset
    inferencer: BaseInferencer = field(default_factory=GenInferencer)
    retriever: Retriever = field(default_factory=ZeroRetriever)
    evaluator: Evaluator = field(default_factory=Auto)
    repeats: PositiveInt = 1
    seed: int = 0
    # What the tables call them, if the user chose.
    model_label: str | None = None
    dataset_label: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.dataset, AgentDataset) and not isinstance(self.inferencer, AgentInferencer):
            raise InputError(f"{self.dataset.label} is played in episodes. Use inferencer=agent.")
        # A dataset brings the evaluator for its usual inferencer, and the other one needs the other kind.
        likelihoods = isinstance(self.inferencer, PPLInferencer)
        built_in = type(self.evaluator).__module__.startswith("hbench.")
        if likelihoods and built_in and not isinstance(self.evaluator, LogLikelihood):
            if isinstance(self.evaluator, (CodeTests, IFEval, Judge)):
                raise InputError(
                    f"{self.dataset.label} is scored by {type(self.evaluator).__name__}, which needs "
                    "a written reply, and inferencer=ppl gives none. Use the dataset's usual inferencer."
                )
            self.evaluator = LogLikelihood()
        elif isinstance(self.inferencer, GenInferencer) and type(self.evaluator) is LogLikelihood:
            self.evaluator = Auto()
        by_mean_loss = isinstance(self.inferencer, PPLInferencer) and self.inferencer.scope == "prompt"
        if by_mean_loss and self.evaluator.metric == "accuracy_norm":  # a mean is normalised already
            self.evaluator.metric = "accuracy"

    def notes(self) -> list[str]:
        """What the reader of the results should know about the requests, once they are built."""
        retriever, generating = self.bound_retriever, not isinstance(self.inferencer, PPLInferencer)
        if self.dataset.prompt is None:
            return retriever.notes()
        return [*retriever.template.notes(self.dataset.samples[0], generating=generating), *retriever.notes()]

    @cached_property
    def bound_retriever(self) -> Retriever:
        return self.retriever.bind(self.dataset, self.model.max_out_len, self.model.fits)

    @cached_property
    def requests(self) -> list[Request]:
        """In the dataset's order, a sample's repeats together."""
        requests = [
            request.replace(repeat=repeat, seed=derive_seed(self.seed, request.id, repeat))
            for request in self._data_list()
            for repeat in range(self.repeats)
        ]
        return self.model.plan(requests, self.dataset)

    def _data_list(self) -> list[Request]:
        requests = list(self.inferencer.get_data_list(self.bound_retriever))
        source = f"{type(self.inferencer).__name__}.get_data_list"
        remedy = "Return retriever.request(sample) once for each of retriever.samples."
        for request in requests:
            if not isinstance(request, Request):
                raise InputError(f"{source} gave a {type(request).__name__}, not a Request. {remedy}")
        given = Counter(request.id for request in requests)
        owed = Counter(sample.id for sample in self.bound_retriever.samples)
        for id in (given - owed) + (owed - given):
            raise InputError(f"{source} gave {given[id]} requests with id {id!r}, not {owed[id]}. {remedy}")
        return requests

    @cached_property
    def scored_samples(self) -> list[Sample]:
        return [sample for sample in self.dataset.samples if self.evaluator.scores(sample)]
