# Arena-Hard 0.1: hard prompts from Chatbot Arena, judged against GPT-4's replies (Li et al. 2024).
defaults: [_benchmark, _self_, override /evaluator@_global_.evaluator: arena_hard]
_target_: hbench.datasets.benchmark.preference.ArenaHard
name: arena_hard
about:
  source: Li et al. 2024
  licence: Apache-2.0
  style: The prompt alone
  metric: "[weighted_win_rate](preference.md#arena-hard), not style-controlled"
  checked: The arithmetic, with a scripted judge. The judge's prompt is hbench's, and was not checked
data_place: arena_hard
full_size: 500
hub: {id: lmarena-ai/arena-hard-auto}
edition: arena-hard-v0.1
category: arena-hard-v0.1
baselines: {arena-hard-v0.1: gpt-4-0314}
files: {test: [arena-hard-v0.1/question.jsonl, question.jsonl]}
id_column: uid
prompt: "{question}"
max_out_len: 4096
