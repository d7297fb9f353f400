"""A job: one model on one dataset, with the parts that prompt and score it."""

from dataclasses import dataclass, field
from functools import cached_property

from hbench._settings import PositiveInt
from hbench.agents.dataset import AgentDataset
from hbench.datasets import Dataset
from hbench.errors import InputError
from hbench.evaluators import Auto, CodeTests, Evaluator, IFEval, Judge
from hbench.evaluators.likelihood import LogLikelihood
from hbench.inferencers import AgentInferencer, BaseInferencer, GenInferencer, PPLInferencer
from hbench.inferencers.base import build_requests
from hbench.load import Load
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
    load: Load | None = None  # its own, which makes it a load run beside jobs that are none

    def __post_init__(self) -> None:
        if isinstance(self.dataset, AgentDataset) and not isinstance(self.inferencer, AgentInferencer):
            raise InputError(f"{self.dataset.label} is played in episodes. Use inferencer=agent.")
        self.inferencer, self.model, self.dataset = self.inferencer.parts_for(self.model, self.dataset)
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
        """The job's requests in the dataset's order, with a sample's repeats together."""
        repeats = range(self.repeats)
        return build_requests(
            self.inferencer, self.bound_retriever, self.model, self.seed, lambda id: repeats
        )

    @cached_property
    def scored_samples(self) -> list[Sample]:
        return [sample for sample in self.dataset.samples if self.evaluator.scores(sample)]
