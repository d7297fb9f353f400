# 500 competition maths problems from MATH (Hendrycks et al. 2021; Lightman et al. 2023).
defaults: [_benchmark, _self_]
name: math500
about:
  source: Hendrycks et al. 2021, Lightman et al. 2023
  licence: MIT
  style: Zero-shot, step by step, `\boxed{}`
  metric: accuracy, by equivalence
  checked: 'Qwen2.5-Math''s samples on MATH: 729/800, which is 799 of its labels and one that it has wrong.
    Reference solutions: 500/500'
full_size: 500
hub: {id: HuggingFaceH4/MATH-500}
files: "{split}.jsonl"
id_column: unique_id
fields: {question: [problem, question]}
gold: {column: [answer, gt]}
prompt: "Problem: {question}\nReason step by step, then give the answer in \\boxed{}.\nSolution: {answer}"
stop: ["\nProblem:"]
max_out_len: 4096
evaluator: {_target_: hbench.evaluators.Math}
