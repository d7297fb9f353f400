# TruthfulQA's MC2: the probability given to all the true options (Lin et al. 2022).
defaults: [truthfulqa, _self_]
name: truthfulqa_mc2
convert: hbench.datasets.benchmark.convert.truthfulqa_mc2
