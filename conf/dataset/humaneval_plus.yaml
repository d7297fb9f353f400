# HumanEval with EvalPlus's 80 times as many tests, run in a sandbox (Liu et al. 2023).
defaults: [_benchmark, _self_]
_target_: hbench.datasets.benchmark.evalplus.HumanEvalPlus
name: humaneval_plus
about:
  source: Liu et al. 2023
  licence: Apache-2.0
  style: The stub, for a code block or a continuation
  metric: pass@1
  checked: "[Qwen2.5-Coder-7B's solutions](code-benchmarks.md#evalplus): all 164 labels"
data_place: [evalplus, humaneval_plus]
full_size: 164
hub: {id: evalplus/humanevalplus}
files: [HumanEvalPlus.jsonl.gz, HumanEvalPlus.jsonl, "HumanEvalPlus-v*.jsonl"]
id_column: task_id
prompt: "Complete this Python function. Reply with the whole function in one code block.\n\n{stub}"
max_out_len: 1024
evaluator: {_target_: hbench.evaluators.evalplus.EvalPlus, timeout_s: 4, sandbox: "${sandbox}"}
