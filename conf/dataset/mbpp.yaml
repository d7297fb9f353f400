# Short Python problems, run against their three tests in a sandbox (Austin et al. 2021).
defaults: [_benchmark, _self_]
_target_: hbench.datasets.code.Mbpp
name: mbpp
about:
  source: Austin et al. 2021
  licence: CC BY 4.0
  style: Zero-shot, with its three tests shown
  metric: pass@1
  checked: 'Reference solutions: 500/500'
full_size: {full: 500, sanitized: 257}
hub: {id: google-research-datasets/mbpp, config: full}   # or config: sanitized
splits: {test: test, examples: prompt}
files: ["{config}-mbpp.json", mbpp.jsonl]
id_column: task_id
prompt:
  round:
    - {role: HUMAN, prompt: "{question}\nReply with the code in one code block. It must pass these tests:\n{asserts}"}
    - {role: BOT, prompt: "```python\n{answer}\n```"}
max_out_len: 1024
evaluator: {_target_: hbench.evaluators.CodeTests, timeout_s: 15, sandbox: "${sandbox}"}
