# @package _global_
# For a base model, by likelihood: knowledge and common sense.
datasets:
  - {dataset: mmlu, inferencer: ppl}
  - arc
  - hellaswag
  - winogrande
  - piqa
  - boolq
  - lambada
groups: {average: ["*"]}
