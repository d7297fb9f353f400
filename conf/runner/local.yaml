# In this process, or in a pool of them.
defaults: [_runner, _self_]
_target_: hbench.runners.LocalRunner
workers: 1
gpus: null            # to deal out to the workers; default: all that are visible
