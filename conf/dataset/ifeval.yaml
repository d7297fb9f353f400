# Instructions whose following a program can verify (Zhou et al. 2023).
defaults: [_benchmark, _self_]
name: ifeval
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
