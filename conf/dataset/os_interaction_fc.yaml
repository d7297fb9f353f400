# Agent: os_interaction with native tool calls (AgentBench FC).
defaults: [_dataset, _self_, override /inferencer@_global_.inferencer: tool_agent]
_target_: hbench.agents.shell.calling.OSInteractionCalls
name: os_interaction_fc
version: 1
about: {licence: Apache-2.0}
data_place: agentbench/os_interaction/data
full_size: 144
sandbox: ${sandbox}
max_turns: 8
command_timeout_s: 10 # on an idle machine
instructions: null    # replaces the opening instructions: text, or a .txt file
max_out_len: 2048     # of one reply
evaluator: {_target_: hbench.evaluators.tool_episodes.ToolEpisodes}
