# Maths questions about figures, charts and scenes: the testmini split (Lu et al. 2024).
defaults: [_benchmark, _self_]
_target_: hbench.datasets.benchmark.vision.MathVista
name: mathvista
about:
  source: Lu et al. 2024
  licence: CC BY-SA 4.0; not for training
  style: An image, with the authors' query from the data
  metric: accuracy
  checked: "[Bard's extracted answers](vision.md#mathvista): all 1,000 labels"
data_place: [mathvista, MathVista]
full_size: 1000
hub: {id: AI4Math/MathVista}
splits: {test: testmini}
files: {testmini: "output_*.json"}   # a model's results, which hold the questions
id_column: pid
subset_column: task
prompt: "{query}"
max_out_len: 2048
evaluator: {_target_: hbench.evaluators.vision.MathVista, extracted: false}
