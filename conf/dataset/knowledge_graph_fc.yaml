# Agent: knowledge_graph with native tool calls (AgentBench FC).
defaults: [knowledge_graph, _self_]
name: knowledge_graph_fc
function_calling: true
