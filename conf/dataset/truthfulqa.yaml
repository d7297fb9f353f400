# Questions that invite common falsehoods: the one true option (MC1), by likelihood (Lin et al. 2022).
defaults: [_benchmark, _self_, override /inferencer@_global_.inferencer: ppl]
name: truthfulqa
about:
  source: Lin et al. 2022
  licence: Apache-2.0
  style: Likelihood of each option's text (MC1)
  metric: accuracy
  checked: '[lm-eval](benchmark-notes.md#agreement-with-lm-eval), given its primer: 20/20'
full_size: 817
hub: {id: truthfulqa/truthful_qa, config: multiple_choice}
splits: {test: validation}
files: {validation: mc_task.json}
convert: hbench.datasets.benchmark.convert.truthfulqa_mc1
id_column: id
fields: {question: question}
options: choices
gold: {column: gold}
shuffle_options: true
prompt:
  ppl: "Q: {question}\nA: {answer_text}"
  gen: "Question: {question}\n{options}\nAnswer with the letter of the correct option.\nAnswer: {answer}"
stop: ["\nQuestion:"]
max_out_len: 256
evaluator: {_target_: hbench.evaluators.Choice, fuzzy: false}
