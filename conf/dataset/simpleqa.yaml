# Short questions on obscure facts, graded by a judge model (Wei et al. 2024).
defaults: [_benchmark, _self_, override /evaluator@_global_.evaluator: simpleqa]
name: simpleqa
about:
  source: Wei et al. 2024
  licence: MIT
  style: The question alone
  metric: "[A judge's accuracy, f_score](short-answers.md#simpleqa)"
  checked: The arithmetic, with a scripted judge. The judge's prompt is hbench's, and was not checked
data_place: simpleqa
full_size: 4326
hub: {id: lighteval/SimpleQA}
files: {test: simple_qa_test_set.csv}
convert: hbench.datasets.benchmark.reading.simpleqa
fields: {question: problem, topic: topic}
gold: {column: answer}
prompt: "{question}"
max_out_len: 512
