# The option that the reply chooses.
_target_: hbench.evaluators.Choice
fuzzy: true           # fall back on the nearest option by edit distance
