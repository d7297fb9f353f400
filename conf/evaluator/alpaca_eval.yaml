# A pairwise judge that writes one letter. With judge.top_logprobs=5, a win counts by its probability.
defaults: [pairwise, _self_]
_target_: hbench.evaluators.pairwise.AlpacaEval
