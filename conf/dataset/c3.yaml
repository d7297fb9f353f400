# Reading questions on Chinese dialogues, by likelihood (Sun et al. 2020).
defaults: [_choice, _self_]
_target_: hbench.datasets.benchmark.clue.C3
name: c3
about:
  source: Sun et al. 2020, the dialogues
  licence: Non-commercial†
  style: Likelihood of each option's text
data_place: [c3, CLUE/C3]
full_size: 1825
files: [dev_0.json, c3-d-dev.json, d-dev.json]
id_column: id
fields: {passage: passage, question: question}
options: choice
gold: {column: answer}
prompt:
  ppl: "{passage}\n问题：{question}\n答案：{answer_text}"
  gen: "文章：{passage}\n问题：{question}\n{options}\n请回答正确选项的字母。\n答案：{answer}"
stop: ["\n文章：", "\n问题："]
