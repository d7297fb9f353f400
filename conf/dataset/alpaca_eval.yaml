# AlpacaEval 2: how often a judge prefers the reply to GPT-4 Turbo's (Li et al. 2023; Dubois et al. 2024).
defaults: [_benchmark, _self_, override /evaluator@_global_.evaluator: alpaca_eval]
_target_: hbench.datasets.benchmark.preference.AlpacaEval
name: alpaca_eval
about:
  source: Li et al. 2023, Dubois et al. 2024
  licence: CC BY-NC 4.0
  style: The instruction alone
  metric: "[win_rate](preference.md#alpacaeval), not length-controlled"
  checked: "The recorded judgments of GPT-3.5 Turbo: the leaderboard's 9.178, and every row"
data_place: alpaca_eval
full_size: 805
hub: {id: tatsu-lab/alpaca_eval}
splits: {test: eval}
files: {eval: [alpaca_eval_gpt4_baseline.json, gpt4_1106_preview/model_outputs.json]}
prompt: "{question}"
max_out_len: 2048
