# Find arguments for which a short Python function returns a given value (Gu et al. 2024).
defaults: [cruxeval_output, _self_]
name: cruxeval_input
about:
  checked: "[Code Llama 7B's samples](code-benchmarks.md#cruxeval): all 8,000 labels"
convert: hbench.datasets.code.cruxeval_call
gold: {column: call}
prompt: "```python\n{code}\n\nassert f(??) == {output}\n```\nFind any arguments for which this holds. End your reply \
  with the whole assertion, with them in place of ??."
evaluator: {predicts: input}
