# A conversation: several questions to a sample, each turn timed.
_target_: hbench.inferencers.MultiTurnGenInferencer
# every: each turn, after the model's own replies. every_with_gt: each turn, after the reference answers.
# last: only the final turn, after the reference answers.
infer_mode: every
think_time_s: 0       # the user's pause between a reply and the next question
think_time_std_s: 0   # how much it varies; 0 makes every pause the same
save_every: 1
