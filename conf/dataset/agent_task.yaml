# Your own agent task: dataset.task._target_=my_module.MyTask.
defaults: [_dataset, _self_, override /inferencer@_global_.inferencer: agent]
_target_: hbench.agents.AgentTask
task: {_target_: "???", _partial_: true}   # its settings go beside it: +dataset.task.concurrency=8
evaluator:
  _target_: hbench.evaluators.Episodes
  score_key: null     # the key in an episode's result that holds true, false or a share from 0 to 1
  headline: null      # which number of calculate_overall leads the summary
  percent: false      # show its fractions as percentages
