# @package _global_
# Chinese knowledge: C-Eval and CMMLU.
datasets: [ceval, cmmlu]
groups: {average: ["*"]}
