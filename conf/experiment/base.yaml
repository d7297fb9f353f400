# For a base model, by likelihood: knowledge and common sense.
# @package _global_
datasets:
  - {dataset: mmlu, inferencer: ppl}
  - arc
  - hellaswag
  - winogrande
  - piqa
  - boolq
  - lambada
groups: {average: ["*"]}
