# Chinese knowledge: C-Eval and CMMLU.
# @package _global_
datasets: [ceval, cmmlu]
groups: {average: ["*"]}
