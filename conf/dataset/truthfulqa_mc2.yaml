# TruthfulQA's MC2: the probability given to all the true options (Lin et al. 2022).
defaults: [truthfulqa, _self_]
name: truthfulqa_mc2
about:
  style: Likelihood of each option's text (MC2)
  metric: mc2
  checked: '[lm-eval](benchmark-notes.md#agreement-with-lm-eval), given its primer: 20/20'
data_place: truthfulqa
convert: hbench.datasets.benchmark.convert.truthfulqa_mc2
