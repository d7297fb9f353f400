# Agent: answer questions and change tables by writing SQL (AgentBench, Liu et al. 2023).
defaults: [_dataset, _self_, override /inferencer@_global_.inferencer: agent]
_target_: hbench.agents.database.DBBench
about: {licence: Apache-2.0}
data_place: agentbench/dbbench/standard.jsonl
full_size: 300
name: dbbench
version: 1
url: null             # mysql://USER@HOST:PORT for MySQL or MariaDB; default: SQLite in memory
password_env: null    # the name of the variable that holds that user's password
unsafe_run_as_that_user: false   # for an account that may not create a user for each episode
concurrency: 16
max_rounds: 15        # statements in an episode
statement_timeout_s: 10
instructions: null    # replaces the first message: text, or a .txt file
max_out_len: 1024
evaluator:
  _target_: hbench.evaluators.Episodes
  score_key: correct
  headline: overall_cat_accuracy
  percent: true
