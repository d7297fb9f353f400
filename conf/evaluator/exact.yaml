# Equal to the answer apart from case, a leading article and punctuation.
_target_: hbench.evaluators.ExactMatch
strict: false         # true: the whole reply, character for character
