# Questions about charts, half written by people and half generated (Masry et al. 2022).
defaults: [_benchmark, _self_]
_target_: hbench.datasets.benchmark.vision.ChartQA
name: chartqa
about:
  source: Masry et al. 2022
  licence: GPL-3.0†; the charts are their publishers'†
  style: An image, for a short answer
  metric: relaxed accuracy
  checked: "[Qwen2.5-VL-7B's answers](vision.md#chartqa): 87.84, as published"
data_place: [chartqa, ChartQA]
full_size: {"*": 1250}
hub: {id: HuggingFaceM4/ChartQA, config: default}
files: "{split}_{subset}.json"
all_subsets: [human, augmented]
subset_column: subset
prompt: "{question}\nAnswer with a single number, word or phrase."
max_out_len: 128
evaluator: {_target_: hbench.evaluators.vision.RelaxedAccuracy}
