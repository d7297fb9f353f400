# University problems that apply a theorem, in maths, physics, computing and finance (Chen et al. 2023).
defaults: [_benchmark, _self_]
name: theoremqa
about:
  source: Chen et al. 2023
  licence: MIT
  style: Zero-shot, step by step, `\boxed{}`; without the pictures of 53 problems
  metric: accuracy; a decimal within 4%
  checked: Not checked against a reference
data_place: [theoremqa, TheoremQA]
full_size: 800
hub: {id: TIGER-Lab/TheoremQA}
files: [theoremqa_test.json, test.csv]
convert: hbench.datasets.benchmark.convert.theoremqa
id_column: id
fields: {question: Question, answer_type: Answer_type}
gold: {column: Answer}
prompt: "Problem: {question}\nReason step by step, then give the answer in \\boxed{}: a number, a list of numbers \
  such as [1, 2], True or False, or an option such as (a).\nSolution: {answer}"
stop: ["\nProblem:"]
max_out_len: 4096
evaluator: {_target_: hbench.evaluators.theorems.TheoremQA}
