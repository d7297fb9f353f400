# The F1 of the words shared with the answer, as for SQuAD.
_target_: hbench.evaluators.TokenF1
