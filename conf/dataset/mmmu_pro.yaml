# The MMMU questions that need their images, with up to ten options (Yue et al. 2024).
defaults: [_benchmark, _self_]
_target_: hbench.datasets.benchmark.vision.Mmmu
name: mmmu_pro
about:
  source: Yue et al. 2024
  licence: Apache-2.0
  style: Images, step by step
  metric: accuracy
  checked: Scored as `mmmu`. Nine sample questions load; no model's outputs
data_place: [mmmu_pro, MMMU_Pro, mmmu/pro_sample]
full_size: 1730
hub: {id: MMMU/MMMU_Pro, config: standard (10 options)}   # or standard (4 options)
files: data.jsonl
id_column: id
prompt: "{question}\n{options}\nThe images are numbered in the order shown. Think it through, then end with \
  \"Answer:\" and {form}."
max_out_len: 2048
evaluator: {_target_: hbench.evaluators.vision.Mmmu}
