# The 5,000 competition maths problems of MATH's test split, in seven subjects (Hendrycks et al. 2021).
defaults: [_benchmark, _self_]
_target_: hbench.datasets.benchmark.maths.CompetitionMath
name: math
about:
  source: Hendrycks et al. 2021
  licence: MIT
  style: Zero-shot, step by step, `\boxed{}`
  metric: accuracy, by equivalence
  checked: "Scored as `math500`. The answer read from each worked solution is MATH-500's for all its 500 problems"
data_place: [math, MATH]
full_size: {algebra: 1187, counting_and_probability: 474, geometry: 479, intermediate_algebra: 903,
  number_theory: 540, prealgebra: 871, precalculus: 546}
hub: {id: EleutherAI/hendrycks_math, config: "{subset}"}
splits: {test: test, examples: train}
files: {test: [math.json, test.jsonl], train: train.jsonl}
id_column: id
subset_column: type
fields: {question: [problem, question], solution: solution}
gold: {column: answer}
prompt:
  gen: "Problem: {question}\nReason step by step, then give the answer in \\boxed{}.\nSolution:"
  example: "Problem: {question}\nReason step by step, then give the answer in \\boxed{}.\nSolution: {solution}"
stop: ["\nProblem:"]
max_out_len: 4096
evaluator: {_target_: hbench.evaluators.Math}
all_subsets: [
  algebra, counting_and_probability, geometry, intermediate_algebra, number_theory, prealgebra, precalculus]
