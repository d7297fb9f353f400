# Two-turn conversations, rated from 1 to 10 by a judge model (Zheng et al. 2023).
defaults:
  - _benchmark
  - _self_
  - override /evaluator@_global_.evaluator: mt_bench
  - override /inferencer@_global_.inferencer: multi_turn
_target_: hbench.datasets.benchmark.mt_bench.TwoTurnChat
name: mt_bench
hub: {id: lighteval/mt-bench}
splits: {test: train}
files: question.jsonl
id_column: question_id
subset_column: category
prompt: "{question}"
max_out_len: 1024
