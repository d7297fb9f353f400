# Agent: find and buy a product in your running WebShop (Yao et al. 2022). Set dataset.url.
defaults: [_dataset, _self_, override /inferencer@_global_.inferencer: tool_agent]
_target_: hbench.agents.webshop.WebShop
name: webshop
version: 1
url: null             # the shop, such as http://localhost:3000
goals: 200            # the shop's first so many
function_calling: false
max_turns: 10
instructions: null    # replaces the opening instructions: text, or a .txt file
max_out_len: 2048     # of one reply
evaluator: {_target_: hbench.evaluators.tool_episodes.ToolEpisodes, metric: reward}
