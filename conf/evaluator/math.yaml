# The final formula, right if it is mathematically equivalent to the answer.
_target_: hbench.evaluators.Math
timeout_s: 5          # processor time for one comparison
