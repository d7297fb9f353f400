# One prompt, one generated reply.
_target_: hbench.inferencers.GenInferencer
save_every: 1
