# Python functions from their docstrings, run against tests in a sandbox (Chen et al. 2021).
defaults: [_benchmark, _self_]
_target_: hbench.datasets.code.HumanEval
name: humaneval
hub: {id: openai/openai_humaneval, config: openai_humaneval}
files: [HumanEval.jsonl.gz, HumanEval.jsonl]
id_column: task_id
# It ends with the stub, so that a base model carries on with the body.
prompt: "Complete this Python function. Reply with the whole function in one code block.\n\n{stub}"
max_out_len: 1024
evaluator: {_target_: hbench.evaluators.CodeTests, timeout_s: 3, sandbox: "${sandbox}"}
