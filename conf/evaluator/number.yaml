# The final number, compared by value.
_target_: hbench.evaluators.Number
