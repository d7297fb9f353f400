# Function calling through native tool calls: BFCL's simple and multiple categories (Patil et al.).
defaults: [_benchmark, _self_]
_target_: hbench.datasets.benchmark.bfcl.FunctionCalling
name: bfcl
hub: {id: gorilla-llm/Berkeley-Function-Calling-Leaderboard}
all_subsets: [simple, multiple]
files: ["BFCL_v4_{subset}.json", "BFCL_v4_{subset}_python.json", "BFCL_v3_{subset}.json"]
id_column: id
prompt: "{question}"
max_out_len: 1024
evaluator: {_target_: hbench.evaluators.FunctionCall}
