# Agent: answer questions and do chores in a Linux shell, in a sandbox (AgentBench, Liu et al. 2023).
defaults: [_dataset, _self_, override /inferencer@_global_.inferencer: agent]
_target_: hbench.agents.shell.OSInteraction
about: {licence: Apache-2.0}
data_place: agentbench/os_interaction/data
full_size: 144
name: os_interaction
version: 1
sandbox: ${sandbox}
concurrency: 8
max_rounds: 8         # replies in an episode
command_timeout_s: 10 # on an idle machine
instructions: null    # replaces the first message: text, or a .txt file
max_out_len: 1024
evaluator:
  _target_: hbench.evaluators.Episodes
  metric: acc
  score_key: correct
  percent: true
