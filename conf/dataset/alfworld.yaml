# Agent: do household chores in a text game (ALFWorld, Shridhar et al. 2021, as AgentBench plays it).
defaults: [_dataset, _self_, override /inferencer@_global_.inferencer: tool_agent]
_target_: hbench.agents.alfworld.ALFWorld
name: alfworld
version: 1
about: {licence: MIT}
full_size: 134
data_place: alfworld  # without a path or data_root: where alfworld-download puts the games
split: valid_unseen
games: null           # one of AgentBench's lists, such as standard.json; default: the whole split
worked_examples: null # AgentBench's alfworld_multiturn_plan_first.json; default: one in the folder
python: null          # the Python that has textworld and alfworld; default: this one
function_calling: false
nearest_command: true # replace a command that is not on offer by the most similar one that is
max_turns: 35
instructions: null    # replaces the opening instructions: text, or a .txt file
max_out_len: 2048     # of one reply
evaluator: {_target_: hbench.evaluators.tool_episodes.ToolEpisodes}
