# A judge compares each reply with the gold answer, a baseline's reply, in both orders.
defaults:
  - /model@_global_.judge: vllm_api
  - _self_
_target_: hbench.evaluators.pairwise.Pairwise
model: ${judge}
decisive_weight: 1    # how many verdicts one of "much better" counts as
prompt: null          # your own, with {question}, {reply_a}, {reply_b} and any other column
prompt_path: null     # or a file that holds it
