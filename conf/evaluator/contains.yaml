# The answer stands anywhere in the reply, as whole words.
_target_: hbench.evaluators.Contains
