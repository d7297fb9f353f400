# Answers that are spans of Chinese Wikipedia passages (CMRC 2018, Cui et al. 2019).
defaults: [_benchmark, _self_]
name: cmrc
about:
  source: Cui et al. 2019
  licence: CC BY-SA†
  style: Zero-shot, a span
  metric: accuracy, by exact match
  checked: Not checked against a reference
data_place: [cmrc, CLUE/CMRC]
full_size: 3219
hub: {id: clue/clue, config: cmrc2018}
splits: {test: validation, examples: train}
files: {validation: [dev.json, cmrc2018_dev.json], train: train.json}
convert: hbench.datasets.benchmark.clue.spans
id_column: id
fields: {passage: context, question: question}
gold: {column: answers}
prompt: "文章：{passage}\n问题：{question}\n请只摘录文章中回答该问题的词句，不要写其他内容。\n答案：{answer}"
stop: ["\n文章：", "\n问题："]
max_out_len: 256
evaluator: {_target_: hbench.evaluators.ExactMatch}
