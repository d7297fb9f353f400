# Agent: your own questions and tools, with dataset.environment._target_=my_module.my_function.
defaults: [custom, _self_, override /inferencer@_global_.inferencer: tool_agent]
_target_: hbench.agents.ToolQuestions
environment: {_target_: "???", _partial_: true}   # its settings go beside it
roles: {}             # other models that the environment asks: +model@dataset.roles.customer=openai
max_turns: 30
data_type: qa
prompt: "{question}"
max_out_len: 2048     # of one reply
evaluator: {_target_: hbench.evaluators.tool_episodes.ToolEpisodes}
