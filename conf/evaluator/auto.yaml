# By each answer's kind: an option, a number, yes or no, or a text.
_target_: hbench.evaluators.Auto
fuzzy: true           # fall back on the nearest option by edit distance
