"""One entry's settings, out of the config that a run stores for all its jobs."""

from collections import Counter
from typing import Any

from hbench.records import Entry
from hbench.store.folder import RunFolder


def config_of(folder: RunFolder, entry: Entry) -> dict[str, Any]:
    """The stored config is the first job's, with lists of the `models` and `datasets` that stand in it."""
    config = dict(folder.manifest.config)
    models, datasets = (config.pop(name, None) or [{}] for name in ("models", "datasets"))
    width = max(Counter(model for model, _ in {(e.model, e.job) for e in folder.entries}).values())
    model, dataset = divmod(entry.job, width)
    if len(datasets) == len(models) * width:  # the datasets' settings depend on the model
        dataset = entry.job
    return {**config, **models[model % len(models)], **datasets[dataset % len(datasets)]}
