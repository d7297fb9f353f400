# Episodes in which the model calls an environment's tools, over several turns.
_target_: hbench.inferencers.tool_agent.ToolAgentInferencer
save_every: 1
episode_timeout_s: 3600
tool_timeout_s: 60
max_result_chars: 200000   # the middle of a longer result is left out
