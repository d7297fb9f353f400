# The likeliest ending of an everyday scene, by likelihood (Zellers et al. 2019).
defaults: [_benchmark, _self_, override /inferencer@_global_.inferencer: ppl]
name: hellaswag
about:
  source: Zellers et al. 2019
  licence: MIT
  style: Likelihood of each ending
  metric: accuracy, accuracy_norm
  checked: 'lm-eval: 200/200'
full_size: 10042
hub: {id: Rowan/hellaswag}
splits: {test: validation, examples: train}
files: {validation: [hellaswag_val.jsonl, hellaswag.jsonl], train: hellaswag_train.jsonl}
convert: hbench.datasets.benchmark.convert.hellaswag
id_column: id
fields: {question: context}
options: endings
gold: {column: label}
prompt:
  ppl: "{question} {answer_text}"
  gen: "Question: Which ending best continues this text?\n{question}\n\
    {options}\nAnswer with the letter of the correct option.\nAnswer: {answer}"
stop: ["\nQuestion:"]
max_out_len: 256
evaluator: {_target_: hbench.evaluators.Choice, fuzzy: false}
