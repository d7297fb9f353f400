# @package _global_
# For a model that thinks at length, with repeats; needs a temperature above 0 and GPQA's terms accepted.
datasets:
  - {dataset: aime24, repeats: 16, max_out_len: 32768}
  - {dataset: math500, max_out_len: 32768}
  - {dataset: gpqa, repeats: 4, max_out_len: 32768}
groups: {average: ["*"]}
