# A judge rates each turn of a two-turn conversation from 1 to 10.
defaults:
  - /model@_global_.judge: vllm_api
  - _self_
_target_: hbench.evaluators.MTBench
model: ${judge}
