# Agent: carry out requests over several turns on simulated systems, with tools (BFCL, Patil et al. 2025).
defaults: [_dataset, _self_, override /inferencer@_global_.inferencer: tool_agent]
_target_: hbench.agents.bfcl.BfclMultiTurn
name: bfcl_multi_turn
version: 1
data_place: bfcl_multi_turn   # without a path or data_root: the data in the installed bfcl-eval
max_steps: 20         # the next reply with calls in one turn ends the episode
max_out_len: 2048     # of one reply
evaluator: {_target_: hbench.evaluators.tool_episodes.ToolEpisodes}
