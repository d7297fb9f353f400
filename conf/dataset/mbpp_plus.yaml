# 378 of MBPP's problems with EvalPlus's 35 times as many tests, run in a sandbox (Liu et al. 2023).
defaults: [_benchmark, _self_]
_target_: hbench.datasets.benchmark.evalplus.MbppPlus
name: mbpp_plus
about:
  source: Liu et al. 2023
  licence: Apache-2.0
  style: Zero-shot, with one test shown
  metric: pass@1
  checked: "[Qwen2.5-Coder-7B's solutions](code-benchmarks.md#evalplus): 246 of 378, where EvalPlus's rules give 245"
data_place: [evalplus, mbpp_plus]
full_size: 378
hub: {id: evalplus/mbppplus}
files: [MbppPlus.jsonl.gz, MbppPlus.jsonl, "MbppPlus-v*.jsonl"]
id_column: task_id
prompt:
  round:
    - {role: HUMAN, prompt: "{question}\nReply with the code in one code block. It must pass this test:\n{example}"}
    - {role: BOT, prompt: "```python\n{answer}\n```"}
max_out_len: 1024
evaluator: {_target_: hbench.evaluators.evalplus.EvalPlus, timeout_s: 4, sandbox: "${sandbox}"}
