# Agent: alfworld with native tool calls, and no worked example (AgentBench FC).
defaults: [alfworld, _self_]
name: alfworld_fc
function_calling: true
max_turns: 20
