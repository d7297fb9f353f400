# Agent: answer questions by walking a graph on your SPARQL endpoint (AgentBench). Set dataset.url.
defaults: [_dataset, _self_, override /inferencer@_global_.inferencer: tool_agent]
_target_: hbench.agents.knowledge_graph.KnowledgeGraph
name: knowledge_graph
version: 1
data_place: [agentbench_more/knowledgegraph, agentbench/knowledgegraph, knowledgegraph]
url: null             # the endpoint, such as http://localhost:3001/sparql
namespace: http://rdf.freebase.com/ns/   # what the graph's names start with; it is never contacted
ontology: null        # AgentBench's folder with vocab.json and fb_roles; default: ask the graph
function_calling: false
max_turns: 15
instructions: null    # replaces the opening instructions: text, or a .txt file
max_out_len: 2048     # of one reply
evaluator: {_target_: hbench.evaluators.tool_episodes.ToolEpisodes, metric: f1}
