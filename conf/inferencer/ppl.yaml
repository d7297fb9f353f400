# The likelihood of each answer, or the perplexity of plain text.
_target_: hbench.inferencers.PPLInferencer
scope: continuation   # or prompt: rank by the mean loss over the whole prompt, answer included
save_every: 1
