"""A job: one model on one dataset, with the parts that prompt and score it."""

from copy import copy
from dataclasses import dataclass, field
from functools import cached_property

from hbench._settings import PositiveInt
from hbench.agents.dataset import AgentDataset
from hbench.datasets import Dataset
from hbench.datasets.base import ASSERTIONS, LIST_AS_TEXT, NO_ANSWER
from hbench.errors import InputError
from hbench.evaluators import Auto, CodeTests, Evaluator, IFEval, Judge
from hbench.evaluators.likelihood import LogLikelihood
from hbench.inferencers import AgentInferencer, BaseInferencer, GenInferencer, PPLInferencer
from hbench.inferencers.base import build_requests
from hbench.load import Load
from hbench.models import ApiModel, Model, Replay
from hbench.prompts import Retriever, ZeroRetriever
from hbench.records import Request, Sample

_MOST_DRAWS = 5_000_000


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
    further_evaluators: dict[str, Evaluator] = field(default_factory=dict)  # by the name of their rows

    def __post_init__(self) -> None:
        if isinstance(self.dataset, AgentDataset) and not isinstance(self.inferencer, AgentInferencer):
            raise InputError(f"{self.dataset.label} is played in episodes. Use inferencer=agent.")
        self.inferencer, self.model, self.dataset = self.inferencer.parts_for(self.model, self.dataset)
        # A dataset brings the evaluator for its usual inferencer, and the other one needs the other kind.
        likelihoods = isinstance(self.inferencer, PPLInferencer)
        if likelihoods and self.further_evaluators:
            raise InputError("inferencer=ppl gives no reply for several evaluators to read. Choose one.")
        if likelihoods and _is_built_in(self.evaluator) and not isinstance(self.evaluator, LogLikelihood):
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

    def notes(self, *, load_run: bool = False) -> list[str]:
        """What the reader of the results should know about the data and the requests, once they are built."""
        retriever, generating = self.bound_retriever, not isinstance(self.inferencer, PPLInferencer)
        notes = self.still_true(self.dataset.notes(load_run=load_run))
        if self.dataset.prompt is not None:
            notes += retriever.template.notes(self.dataset.samples[0], generating=generating)
        by_likelihood_only = isinstance(self.dataset.prompt, dict) and self.dataset.prompt.keys() == {"ppl"}
        if by_likelihood_only and generating and not load_run and not self.scored_samples:
            notes.append(
                f"{self.dataset.label} has no answers, so generating gives no score. For its perplexity, "
                "use inferencer=ppl with model=vllm_completions or model=hf_local."
            )
        if self.dataset.json_schema and generating and not isinstance(self.model, ApiModel | Replay):
            notes.append(
                "A local model is neither shown dataset.json_schema nor held to it: the replies are only "
                "checked against it. Describe the shape in the prompt, or serve the model."
            )
        return [*notes, *retriever.notes()]

    def still_true(self, notes: list[str]) -> list[str]:
        """The dataset's notes, less those on its answers that do not hold under this evaluator."""
        if any(map(NO_ANSWER.search, notes)) and len(self.scored_samples) == len(self.dataset.samples):
            notes = [note for note in notes if not NO_ANSWER.search(note)]
        if any(LIST_AS_TEXT in note for note in notes) and self.evaluator.reads_json:
            notes = [note for note in notes if LIST_AS_TEXT not in note]
        return list(notes)

    @cached_property
    def bound_retriever(self) -> Retriever:
        return self.retriever.bind(self.dataset, self.model.max_out_len, self.model.fits)

    @cached_property
    def requests(self) -> list[Request]:
        """The job's requests in the dataset's order, with a sample's repeats together."""
        repeats, samples = range(self.repeats), len(self.dataset.samples)
        if self.repeats > (most := max(1, _MOST_DRAWS // max(1, samples))):
            raise InputError(
                f"repeats={self.repeats} makes {samples * self.repeats:,} requests of {self.dataset.label}, "
                f"and {_MOST_DRAWS:,} is the most. Lower it to {most}, or set dataset.limit."
            )
        return build_requests(
            self.inferencer, self.bound_retriever, self.model, self.seed, lambda id: repeats
        )

    @cached_property
    def scored_samples(self) -> list[Sample]:
        """The samples that get a score. Reading them first settles which evaluator suits them."""
        golds = (sample.gold for sample in self.dataset.samples)
        if _is_built_in(self.evaluator) and any(isinstance(g, dict) and ASSERTIONS in g for g in golds):
            from hbench.evaluators.assertions import in_place_of

            self.evaluator = in_place_of(self.evaluator)
        self.evaluator = self.evaluator.suited_to(self.dataset)
        return [sample for sample in self.dataset.samples if self.evaluator.scores(sample)]

    def by_evaluator(self) -> dict[str, "Job"]:
        """The job under the name "", and a copy of it with each further evaluator."""
        jobs = {"": self}
        for name, evaluator in self.further_evaluators.items():
            jobs[name] = further = copy(self)
            further.evaluator, further.further_evaluators = evaluator, {}
            vars(further).pop("scored_samples", None)
        return jobs

    def check_scoring(self) -> None:
        for name, job in self.by_evaluator().items():
            if job.scored_samples:
                job.evaluator.check(job.scored_samples)
            elif self.further_evaluators:
                raise InputError(
                    f"{self.dataset.label} has no answers for the {name or 'first'} evaluator. "
                    "Add them, or take it out of the list."
                )


def _is_built_in(evaluator: Evaluator) -> bool:
    return type(evaluator).__module__.startswith("hbench.")
