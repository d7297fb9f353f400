# Made-up prompts of a chosen length, for load runs.
defaults: [_dataset, _self_]
_target_: hbench.datasets.Synthetic
input_len: 128
output_len: 128
prompt: "{question}"
