"""Groups are checked before any request, and kept in the run folder for the summary."""

from collections import Counter
from collections.abc import Sequence

from hbench.analysis.members import Contents, Groups, check_groups, check_members
from hbench.stages.job import Job
from hbench.stages.labels import dataset_labels
from hbench.store import RunFolder


def check(groups: Groups | None, jobs: Sequence[Job]) -> None:
    for job in jobs:
        check_groups(_own(job), "dataset.groups")
        # Its groups may name subsets that this run leaves out.
        if every := getattr(job.dataset, "all_subsets", None):
            label = job.dataset.label
            check_members(_own(job), "dataset.groups", {label: Contents(dict.fromkeys(every, 1))}, label)
    check_groups(groups or {}, "groups")
    if groups and jobs:
        datasets = {
            label: Contents(Counter(sample.subset for sample in job.scored_samples), _own(job))
            for job, label in zip(jobs, dataset_labels(jobs), strict=True)
            if job.scored_samples
        }
        check_members(groups, "groups", datasets)


def record(folder: RunFolder, groups: Groups | None, jobs: Sequence[Job]) -> None:
    """Without jobs, as in mode=viz, the datasets' own groups stay as they were."""
    if groups is not None:
        folder.manifest.config["groups"] = dict(groups)
    for entry in folder.entries:
        if entry.job < len(jobs):
            entry.details = {name: value for name, value in entry.details.items() if name != "groups"}
            if own := _own(jobs[entry.job]):
                entry.details["groups"] = dict(own)


def _own(job: Job) -> Groups:
    return getattr(job.dataset, "groups", None) or {}
