# What the benchmarks that are usually scored by the likelihood of their options have.
defaults: [_benchmark, _self_, override /inferencer@_global_.inferencer: ppl]
about: {metric: accuracy, checked: Not checked against a reference}
stop: ["\nQuestion:", "\n问题："]
max_out_len: 256
evaluator: {_target_: hbench.evaluators.Choice, fuzzy: false}
