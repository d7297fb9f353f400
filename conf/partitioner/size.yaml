# Tasks of a set size, which each worker takes as it comes free.
_target_: hbench.runners.SizePartitioner
size: 256             # samples in a task, at most
