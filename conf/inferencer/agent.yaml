# Episodes of an agent task, in which the model acts over several turns.
_target_: hbench.inferencers.AgentInferencer
save_every: 1
episode_timeout_s: 3600
max_history_segments: 3500   # AgentBench's limit on the history that is sent; null for the model's window alone
