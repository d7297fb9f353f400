# ROUGE-L, with ROUGE-1 and ROUGE-2, in any script.
_target_: hbench.evaluators.Rouge
