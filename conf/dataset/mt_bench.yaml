# Two-turn conversations, rated from 1 to 10 by a judge model (Zheng et al. 2023).
defaults:
  - _benchmark
  - _self_
  - override /evaluator@_global_.evaluator: mt_bench
  - override /inferencer@_global_.inferencer: multi_turn
_target_: hbench.datasets.benchmark.mt_bench.TwoTurnChat
name: mt_bench
about:
  source: Zheng et al. 2023
  licence: Apache-2.0
  style: Two chat turns
  metric: "[A judge's rating](judge.md#mt-bench), 1 to 10"
  checked: "GPT-4's recorded judgments of one model: the published 7.31, and all 160 ratings"
data_place: mt_bench
full_size: 80
hub: {id: lighteval/mt-bench}
splits: {test: train}
files: question.jsonl
id_column: question_id
subset_column: category
prompt: "{question}"
max_out_len: 1024
