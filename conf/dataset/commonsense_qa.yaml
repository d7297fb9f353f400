# Everyday questions with five options, by likelihood (Talmor et al. 2019).
defaults: [_choice, _self_]
name: commonsense_qa
about:
  source: Talmor et al. 2019
  licence: MIT†
  style: Likelihood of each option's letter
  checked: 'lm-eval: 20/20'
data_place: [commonsense_qa, commonsenseqa]
full_size: 1221
hub: {id: tau/commonsense_qa}
splits: {test: validation, examples: train}
files: {validation: dev_rand_split.jsonl, train: train_rand_split.jsonl}
convert: hbench.datasets.benchmark.convert.commonsense_qa
id_column: id
fields: {question: question}
options: choices
gold: {column: answerKey}
prompt:
  ppl: "Question: {question}\n{options}\nAnswer: {answer}"
  gen: "Question: {question}\n{options}\nAnswer with the letter of the correct option.\nAnswer: {answer}"
