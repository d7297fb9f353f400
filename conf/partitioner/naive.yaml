# One task for each model and dataset.
_target_: hbench.runners.NaivePartitioner
