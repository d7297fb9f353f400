# @package _global_
# For an instruction-tuned model: knowledge, maths, reasoning, instructions and code.
datasets: [mmlu_pro, gsm8k, math500, bbh, ifeval, humaneval]
groups: {average: ["*"]}
