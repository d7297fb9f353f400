# A judge sorts each reply into correct, incorrect and not attempted.
defaults:
  - /model@_global_.judge: vllm_api
  - _self_
_target_: hbench.evaluators.judge.SimpleQA
model: ${judge}
prompt: null          # your own, with {question}, {reference}, {reply} and any other column
prompt_path: null     # or a file that holds it
