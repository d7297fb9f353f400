"""Whether a run folder holds the run that is to be carried on."""

import shlex
from collections.abc import Sequence

from hbench.errors import InputError
from hbench.records import Entry
from hbench.stages.job import Job
from hbench.stages.plan import model_and_data
from hbench.store import RunFolder
from hbench.store.fingerprint import changes


def check_resumable(folder: RunFolder, planned: Sequence[Entry]) -> None:
    for entry in folder.entries:
        now = planned[entry.job] if entry.job < len(planned) else None
        _refuse(folder, changes(entry.fingerprint, now.fingerprint) if now else [_dropped(entry)])
    # Two servers may give one name, as before and after quantisation, and then only the address tells.
    addresses = {entry.endpoint: entry.model for entry in folder.entries}
    for entry in folder.entries:
        address = planned[entry.job].endpoint
        if address != entry.endpoint and address in addresses:
            _refuse(folder, [f"{entry.model} would go on at {address}, the server of {addresses[address]}"])
    for entry in folder.entries:
        now = planned[entry.job]
        if now.endpoint != entry.endpoint:
            entry.note(f"Begun against {entry.endpoint} and resumed against {now.endpoint}.")
            entry.endpoint = now.endpoint


def check_rescorable(folder: RunFolder, jobs: Sequence[Job]) -> None:
    """The questions must be the ones that were asked. Their answers may have been corrected since."""
    owners = {entry.fingerprint["answers"]: entry.dataset for entry in folder.entries}
    for entry in folder.entries:
        if entry.job >= len(jobs):
            _refuse(folder, [_dropped(entry)])
        job = jobs[entry.job]
        now = model_and_data(job)
        answers = now.pop("answers")
        if job.model.name is None:  # it was read from a server, which may be gone
            del now["model.name"]
        _refuse(folder, changes(entry.fingerprint, now))
        if answers != entry.fingerprint["answers"]:
            if answers in owners:
                _refuse(folder, [f"{entry.dataset} would be scored by the answers of {owners[answers]}"])
            entry.fingerprint["answers"] = answers
            entry.note("The dataset's answers were changed after inference.")
        if job.scored_samples:
            job.evaluator.check(job.scored_samples)


def _dropped(entry: Entry) -> str:
    return f"{entry.model} on {entry.dataset} is no longer among the jobs"


def _refuse(folder: RunFolder, changed: list[str]) -> None:
    if changed:
        raise InputError(
            f"{folder.path} holds a different run: {'; '.join(changed)}. "
            "Undo the change to carry on there, or choose a new run_dir."
            + (f"\nIts last command: {shlex.join(command)}" if (command := folder.manifest.command) else "")
        )
