# Python from a description: HumanEval and MBPP.
# @package _global_
datasets: [humaneval, mbpp]
groups: {average: ["*"]}
