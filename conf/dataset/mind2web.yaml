# Agent: choose the element and action for each recorded step on a web page (Mind2Web, Deng et al. 2023).
defaults: [_dataset, _self_, override /inferencer@_global_.inferencer: tool_agent]
_target_: hbench.agents.mind2web.Mind2Web
name: mind2web
version: 1
data_place: mind2web
ranks: null           # the ranker's scores_all_data.pkl, or the same as JSON; default: one in the folder
top_k: 10             # the best-ranked elements that are offered
instructions: null    # replaces the opening instructions: text, or a .txt file
max_out_len: 2048     # of one reply
evaluator: {_target_: hbench.evaluators.tool_episodes.ToolEpisodes, metric: step_success_rate}
