# What τ²-bench's domains share (Barres et al. 2025). Set customer.url, or choose with model@customer=.
defaults:
  - _dataset
  - /model@_global_.customer: vllm_api
  - _self_
_target_: hbench.agents.tau2.Tau2
version: 1
data_place: [tau2_bench, tau2-bench]
roles: {customer: "${customer}"}
tasks: tasks.json     # in the domain's folder
split: base           # or train, test; null for every task
max_steps: 200
max_errors: 10
max_out_len: 2048     # of one reply
evaluator: {_target_: hbench.evaluators.tool_episodes.ToolEpisodes}
