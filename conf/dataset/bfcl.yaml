# Function calling through native tool calls: BFCL's single-turn Python categories (Patil et al.).
defaults: [_benchmark, _self_]
_target_: hbench.datasets.benchmark.bfcl.FunctionCalling
name: bfcl
about:
  source: Patil et al.
  licence: Apache-2.0
  style: The question, with native tools; `simple` and `multiple` unless `dataset.subsets` names others
  metric: "[accuracy of the calls](tool-calls.md)"
  checked: "GPT-4o mini's recorded calls in five categories: [the authors' verdicts](tool-calls.md#checks)"
data_place: [bfcl, bfcl_more]
full_size: {
  simple: 400, multiple: 200, parallel: 200, parallel_multiple: 200, irrelevance: 240, live_simple: 258,
  live_multiple: 1053, live_parallel: 16, live_parallel_multiple: 24, live_irrelevance: [884, 882],
  live_relevance: [16, 18]}
hub: {id: gorilla-llm/Berkeley-Function-Calling-Leaderboard}
all_subsets: [
  simple, multiple, parallel, parallel_multiple, irrelevance, live_simple, live_multiple, live_parallel,
  live_parallel_multiple, live_irrelevance, live_relevance]
default_subsets: [simple, multiple]
groups:
  non_live: [simple, multiple, parallel, parallel_multiple]
  live: [live_simple, live_multiple, live_parallel, live_parallel_multiple]
  hallucination: [irrelevance, live_irrelevance]
files: ["BFCL_v4_{subset}.json", "BFCL_v4_{subset}_python.json", "BFCL_v3_{subset}.json"]
id_column: id
prompt: "{question}"
max_out_len: 1024
evaluator: {_target_: hbench.evaluators.FunctionCall, strict_floats: false}
