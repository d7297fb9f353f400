# Predict what a short Python function returns (Gu et al. 2024).
defaults: [_benchmark, _self_]
name: cruxeval_output
about:
  source: Gu et al. 2024
  licence: MIT
  style: Zero-shot, step by step, an assertion to complete
  metric: pass@1
  checked: "[Code Llama 7B's samples](code-benchmarks.md#cruxeval): all 8,000 labels"
data_place: cruxeval
full_size: 800
hub: {id: cruxeval-org/cruxeval}
files: [cruxeval.jsonl, test.jsonl]
id_column: id
fields: {code: code, input: input, output: output}
gold: {column: output}
prompt: "```python\n{code}\n\nassert f({input}) == ??\n```\nWork out what the call returns. End your reply with the \
  whole assertion, with a literal in place of ??."
max_out_len: 2048
evaluator: {_target_: hbench.evaluators.cruxeval.CruxEval, predicts: output, timeout_s: 3, sandbox: "${sandbox}"}
