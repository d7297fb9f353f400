# Instructions whose following a program can verify (Zhou et al. 2023).
defaults: [_benchmark, _self_]
name: ifeval
about:
  source: Zhou et al. 2023
  licence: CC BY 4.0
  style: The prompt alone
  metric: Prompt-level strict, and [three more](scoring.md#ifeval)
  checked: 'GPT-4''s recorded replies: 416, 697, 431 and 714, where the authors'' checker, made deterministic,
    gives 417, 698, 431 and 714'
full_size: 541
hub: {id: google/IFEval}
splits: {test: train}
files: [input_data.jsonl, ifeval_input_data.jsonl]
convert: hbench.datasets.benchmark.ifeval.instructions
id_column: key
fields: {question: prompt}
gold: {column: instructions}
prompt: "{question}"
max_out_len: 2048
evaluator: {_target_: hbench.evaluators.IFEval}
