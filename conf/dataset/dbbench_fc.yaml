# Agent: dbbench with native tool calls (AgentBench FC).
defaults: [_dataset, _self_, override /inferencer@_global_.inferencer: tool_agent]
_target_: hbench.agents.database.calling.DBBenchCalls
name: dbbench_fc
version: 1
about: {licence: Apache-2.0}
data_place: agentbench/dbbench/standard.jsonl
full_size: 300
url: null             # mysql://USER@HOST:PORT for MySQL or MariaDB; default: SQLite in memory
password_env: null    # the name of the variable that holds that user's password
unsafe_run_as_that_user: false   # for an account that may not create a user for each episode
max_turns: 15
statement_timeout_s: 10
instructions: null    # replaces the opening instructions: text, or a .txt file
max_out_len: 2048     # of one reply
evaluator: {_target_: hbench.evaluators.tool_episodes.ToolEpisodes}
