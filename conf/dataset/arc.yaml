# School science questions, Challenge and Easy, by likelihood (Clark et al. 2018).
defaults: [_benchmark, _self_, override /inferencer@_global_.inferencer: ppl]
name: arc
about:
  source: Clark et al. 2018
  licence: CC BY-SA 4.0†
  style: Likelihood of each option's text
  metric: accuracy, accuracy_norm
  checked: 'lm-eval: 200/200 on each subset'
data_place: [arc, ARC]
full_size: {ARC-Challenge: 1172, ARC-Easy: 2376}
hub: {id: allenai/ai2_arc, config: "{subset}"}
all_subsets: [ARC-Challenge, ARC-Easy]
splits: {test: test, examples: validation}
files: {test: "{subset}-Test.jsonl", validation: "{subset}-Dev.jsonl", train: "{subset}-Train.jsonl"}
convert: hbench.datasets.benchmark.convert.arc
id_column: id
fields: {question: question}
options: choices
gold: {column: answerKey}
prompt:
  ppl: "Question: {question}\nAnswer: {answer_text}"
  gen: "Question: {question}\n{options}\nAnswer with the letter of the correct option.\nAnswer: {answer}"
stop: ["\nQuestion:"]
max_out_len: 256
evaluator: {_target_: hbench.evaluators.Choice, fuzzy: false}
