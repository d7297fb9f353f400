# A conversation: several questions to a sample, each turn timed.
_target_: hbench.inferencers.multi_turn.MultiTurnGenInferencer
infer_mode: every     # every: the model's own replies are the history. every_with_gt: the reference answers are. last: only the final turn, after those
save_every: 1
