# @package _global_
# About 600 questions of maths, knowledge and instructions, to catch a broken model or server.
datasets:
  - {dataset: gsm8k, limit: 200}
  - {dataset: mmlu, limit: 4}
  - {dataset: ifeval, limit: 150}
groups: {average: ["*"]}
