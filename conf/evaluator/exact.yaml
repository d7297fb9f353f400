# Equal to the answer apart from case, articles and punctuation.
_target_: hbench.evaluators.ExactMatch
