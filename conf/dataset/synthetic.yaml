# Made-up prompts of a chosen length, for load runs.
defaults: [_dataset, _self_]
_target_: hbench.datasets.Synthetic
# A number, or {kind: uniform, min, max}, {kind: gaussian, mean, std, min, max} or {kind: zipf, alpha, min, max}.
input_len: 128
output_len: 128
prefix_len: 0         # how many of each prompt's tokens are shared
prefixes: 1           # how many different shared prefixes there are
ignore_eos: true      # hold each reply at its length
tokenizer: ${oc.select:model.tokenizer,null}
prompt: "{question}"
