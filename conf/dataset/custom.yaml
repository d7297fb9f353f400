# Your own questions in a file; without a path, a bundled sample set.
defaults: [_dataset, _self_]
_target_: hbench.datasets.Custom
data_type: null       # mcq or qa; default: mcq where there are options
evaluator: {_target_: hbench.evaluators.Auto}
