# Another model decides or rates. Choose it with model@judge=, and set judge.url or judge.name.
defaults:
  - /model@_global_.judge: vllm_api
  - _self_
_target_: hbench.evaluators.Judge
model: ${judge}
scale: null           # null: correct or incorrect. 10: a rating from 1 to 10
prompt: null          # your own, with {question}, {reference}, {reply} and any other column
prompt_path: null     # or a file that holds it
