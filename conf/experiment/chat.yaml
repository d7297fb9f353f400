# For an instruction-tuned model: knowledge, maths, reasoning, instructions and code.
# @package _global_
datasets: [mmlu_pro, gsm8k, math500, bbh, ifeval, humaneval]
groups: {average: ["*"]}
