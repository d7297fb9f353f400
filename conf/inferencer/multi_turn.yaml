# A conversation: several questions to a sample, each turn timed.
_target_: hbench.inferencers.MultiTurnGenInferencer
# every: each turn, after the model's own replies. every_with_gt: each turn, after the reference answers.
# last: only the final turn, after the reference answers.
infer_mode: every
save_every: 1
