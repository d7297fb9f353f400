# Entailment in Chinese, translated from MNLI, by likelihood (CLUE, Xu et al. 2020).
defaults: [_choice, _self_]
name: cmnli
about:
  source: Xu et al. 2020 (CLUE), without the rows that have no agreed label
  licence: Not stated
  style: Likelihood of the three relations
data_place: [cmnli, CLUE/cmnli]
full_size: 12241
hub: {id: clue/clue, config: cmnli}
splits: {test: validation, examples: train}
files: {validation: dev.json, train: train.json}
fields: {premise: sentence1, hypothesis: sentence2}
fixed_options: [一定正确, 一定错误, 无法确定]
gold: {column: label, labels: [[entailment, 1], [contradiction, 2], [neutral, 0]], unlabelled: ["-", -1]}
prompt:
  ppl: "前提：{premise}\n假设：{hypothesis}\n问题：根据前提，假设一定正确、一定错误，还是无法确定？\n答案：{answer_text}"
  gen: "问题：根据前提，假设是否正确？\n前提：{premise}\n假设：{hypothesis}\n{options}\n请回答正确选项的字母。\n答案：{answer}"
