# Elementary science questions, by likelihood (Mihaylov et al. 2018).
defaults: [_choice, _self_]
name: openbookqa
about:
  source: Mihaylov et al. 2018
  licence: Apache-2.0†
  style: Likelihood of each option's text
  metric: accuracy, accuracy_norm
  checked: 'lm-eval: 20/20'
full_size: 500
hub: {id: allenai/openbookqa, config: main}
splits: {test: test, examples: train}
files: "{split}.jsonl"
convert: hbench.datasets.benchmark.convert.arc
id_column: id
fields: {question: question}
options: choices
gold: {column: answerKey}
prompt:
  ppl: "{question} {answer_text}"
  gen: "Question: {question}\n{options}\nAnswer with the letter of the correct option.\nAnswer: {answer}"
