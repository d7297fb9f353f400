# Yes-or-no questions about a passage, by likelihood (Clark et al. 2019).
defaults: [_benchmark, _self_, override /inferencer@_global_.inferencer: ppl]
name: boolq
about:
  source: Clark et al. 2019
  licence: CC BY-SA 3.0†
  style: Likelihood of "no" and "yes"
  metric: accuracy
  checked: 'lm-eval: 200/200'
data_place: [boolq, SuperGLUE/BoolQ]
full_size: 3270
hub: {id: aps/super_glue, config: boolq}
splits: {test: validation, examples: train}
files: {validation: [BoolQ/val.jsonl, val.jsonl, dev.jsonl], train: [BoolQ/train.jsonl, train.jsonl]}
convert: hbench.datasets.benchmark.convert.boolq
fields: {passage: passage, question: question}
options: choices
gold: {column: label}
prompt:
  ppl: "{passage}\nQuestion: {question}?\nAnswer: {answer_text}"
  gen: "Passage: {passage}\nQuestion: {question}?\nAnswer yes or no.\nAnswer: {answer_text}"
stop: ["\nPassage:", "\nQuestion:"]
max_out_len: 256
evaluator: {_target_: hbench.evaluators.Choice, fuzzy: false}
