# Agent: uncover a story by asking a second model yes-or-no questions (AgentBench). Set host.url.
defaults:
  - _dataset
  - /model@_global_.host: vllm_api
  - _self_
  - override /inferencer@_global_.inferencer: tool_agent
_target_: hbench.agents.lateral_thinking.LateralThinking
name: lateral_thinking
version: 1
about: {licence: Apache-2.0}
full_size: 50
data_place: [agentbench_more/lateralthinkingpuzzle, agentbench/lateralthinkingpuzzle, lateralthinkingpuzzle]
roles: {host: "${host}"}
rounds: 25
instructions: null    # replaces the opening instructions: text, or a .txt file
max_out_len: 2048     # of one reply
evaluator: {_target_: hbench.evaluators.tool_episodes.ToolEpisodes, metric: GP}
