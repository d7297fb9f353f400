# Social common sense: what people want, feel and do, by likelihood (Sap et al. 2019).
defaults: [_choice, _self_]
name: siqa
about:
  source: Sap et al. 2019
  licence: CC BY 4.0†
  style: Likelihood of each option's text
  checked: 'lm-eval: 20/20'
full_size: 1954
hub: {id: lighteval/siqa}
splits: {test: validation, examples: train}
files: {validation: dev.jsonl, train: train.jsonl}
convert: hbench.datasets.benchmark.convert.piqa   # whose labels are a file of their own too
fields: {context: context, question: question}
options: [answerA, answerB, answerC]
gold: {column: label, labels: [1, 2, 3]}
prompt:
  ppl: "Q: {context} {question}\nA: {answer_text}"
  gen: "Question: {context} {question}\n{options}\nAnswer with the letter of the correct option.\nAnswer: {answer}"
