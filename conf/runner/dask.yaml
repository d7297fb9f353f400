# On a Dask cluster: the one at an address, or a new one on this machine.
defaults: [_runner, _self_]
_target_: hbench.runners.DaskRunner
address: null         # of a scheduler, such as tcp://head:8786
workers: null         # default: all that the cluster has, or 2 in a new one
gpus: null            # to deal out to a new cluster's workers; default: all that are visible
wait_s: 120           # how long to go without any worker
