# Physical common sense: the better of two ways to do something, by likelihood (Bisk et al. 2020).
defaults: [_benchmark, _self_, override /inferencer@_global_.inferencer: ppl]
name: piqa
about:
  source: Bisk et al. 2020
  licence: AFL-3.0
  style: Likelihood of each solution
  metric: accuracy, accuracy_norm
  checked: 'lm-eval: 200/200'
full_size: 1838
hub: {id: baber/piqa}
splits: {test: validation, examples: train}
files: {validation: [valid.jsonl, dev.jsonl], train: train.jsonl}
convert: hbench.datasets.benchmark.convert.piqa
fields: {question: goal}
options: [sol1, sol2]
gold: {column: label}
prompt:
  ppl: "Question: {question}\nAnswer: {answer_text}"
  gen: "Question: {question}\n{options}\nAnswer with the letter of the correct option.\nAnswer: {answer}"
stop: ["\nQuestion:"]
max_out_len: 256
evaluator: {_target_: hbench.evaluators.Choice, fuzzy: false}
