# Which of two nouns fills a blank, by likelihood (Sakaguchi et al. 2020).
defaults: [_benchmark, _self_, override /inferencer@_global_.inferencer: ppl]
name: winogrande
about:
  source: Sakaguchi et al. 2020
  licence: CC BY
  style: Likelihood of the rest of the sentence, after each option
  metric: accuracy
  checked: 'lm-eval: 200/200'
full_size: 1267
hub: {id: allenai/winogrande, config: winogrande_xl}
splits: {test: validation, examples: train}
files: {validation: dev.jsonl, train: [train_xl.jsonl, train_xs.jsonl]}
convert: hbench.datasets.benchmark.convert.winogrande
fields: {question: sentence, before: before, after: after}
options: [option1, option2]
gold: {column: answer, labels: [1, 2]}
prompt:
  ppl: "{before}{answer_text} {scored}{after}"
  gen: "Question: Which option fills the blank (_)?\n{question}\n\
    {options}\nAnswer with the letter of the correct option.\nAnswer: {answer}"
stop: ["\nQuestion:"]
max_out_len: 256
evaluator: {_target_: hbench.evaluators.Choice, fuzzy: false}
