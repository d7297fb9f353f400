# Reading that needs counting, sorting or arithmetic (Dua et al. 2019).
defaults: [_benchmark, _self_]
_target_: hbench.datasets.benchmark.reading.Drop
name: drop
about:
  source: Dua et al. 2019
  licence: CC BY-SA 4.0
  style: Zero-shot, step by step
  metric: "[f1, exact_match](short-answers.md#drop)"
  checked: "[lm-eval's metric](short-answers.md#checks) on 4,849 pairs of answers. No recorded outputs were reproduced"
data_place: drop
full_size: [9536, 9535]   # one question is in the authors' file twice
hub: {id: EleutherAI/drop}
splits: {test: validation}
files: {validation: [drop_dataset_dev.json, drop_v0_dev.jsonl, drop_v0_dev.jsonl.gz], train: drop_dataset_train.json}
id_column: query_id
prompt: "Read the passage and answer the question. Reason briefly, then end with a line \"Answer: X\", where X is \
  a number in digits with no unit, a date, or a few words from the passage. \
  If there are several answers, put semicolons between them.\n\n\
  {examples}Passage: {passage}\nQuestion: {question}\nAnswer: {answer}"
stop: ["\nPassage:", "\nQuestion:"]
max_out_len: 512
evaluator: {_target_: hbench.evaluators.short_answers.Drop}
