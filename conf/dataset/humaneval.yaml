# Python functions from their docstrings, run against tests in a sandbox (Chen et al. 2021).
defaults: [_benchmark, _self_]
_target_: hbench.datasets.code.HumanEval
name: humaneval
about:
  source: Chen et al. 2021
  licence: MIT
  style: 'Zero-shot: an instruction, then the function''s stub'
  metric: pass@1
  checked: 'WizardCoder-15B''s recorded outputs: 98/164, the published 59.8, and every label. Reference
    solutions: 164/164'
full_size: 164
hub: {id: openai/openai_humaneval, config: openai_humaneval}
files: [HumanEval.jsonl.gz, HumanEval.jsonl, human-eval-v2-20210705.jsonl]
id_column: task_id
# It ends with the stub, so that a base model carries on with the body.
prompt: "Complete this Python function. Reply with the whole function in one code block.\n\n{stub}"
max_out_len: 1024
evaluator: {_target_: hbench.evaluators.CodeTests, timeout_s: 3, sandbox: "${sandbox}"}
