"""Groups are checked before any request, and kept in the run folder for the summary."""

from collections import Counter
from collections.abc import Sequence

from hbench._settings import digest, settings_of
from hbench.analysis.members import Contents, Groups, check_groups, check_members
from hbench.records import Entry
from hbench.stages.job import Job
from hbench.stages.labels import label_entries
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
            for job, label in zip(jobs, _labels(jobs), strict=True)
            if job.scored_samples
        }
        check_members(groups, "groups", datasets)


def _labels(jobs: Sequence[Job]) -> list[str]:
    """As the results will name each job's dataset. A server is not yet asked for its model's name."""
    entries = [
        Entry(model=digest([settings_of(job.model)]), dataset=job.dataset.label, file="", fingerprint={})
        for job in jobs
    ]
    label_entries(jobs, entries)
    return [entry.dataset for entry in entries]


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
