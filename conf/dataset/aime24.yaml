# The 30 problems of the 2024 American Invitational Mathematics Examination.
defaults: [_benchmark, _self_]
name: aime24
about:
  source: Mathematical Association of America
  licence: MAA's copyright†
  style: Zero-shot, step by step, `\boxed{}`
  metric: accuracy, by value
  checked: Not checked against a reference
full_size: 30
hub: {id: HuggingFaceH4/aime_2024}
splits: {test: train}
files: {train: test.jsonl}
convert: hbench.datasets.benchmark.convert.aime
id_column: id
fields: {question: [problem, Problem]}
gold: {column: answer}
prompt: "Problem: {question}\nReason step by step, then give the answer in \\boxed{}.\nSolution: {answer}"
stop: ["\nProblem:"]
max_out_len: 8192
evaluator: {_target_: hbench.evaluators.Number}
