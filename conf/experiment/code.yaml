# @package _global_
# Python from a description: HumanEval and MBPP.
datasets: [humaneval, mbpp]
groups: {average: ["*"]}
