# Each dataset dealt out evenly to the workers.
_target_: hbench.runners.WorkersPartitioner
tasks_per_worker: 1
