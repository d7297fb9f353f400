# Agent: webshop with native tool calls (AgentBench FC).
defaults: [webshop, _self_]
name: webshop_fc
function_calling: true
max_turns: 20
