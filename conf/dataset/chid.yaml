# The Chinese idiom that fills a blank, by likelihood (FewCLUE, Xu et al. 2021).
defaults: [_fewclue, _self_]
name: chid
about:
  style: Likelihood of the rest of the text, from each idiom on
data_place: [chid, FewCLUE/chid]
full_size: [202, 2002]
convert: hbench.datasets.benchmark.clue.chid
fields: {before: before, after: after}
options: candidates
gold: {column: answer}
prompt:
  ppl: "文章：{before}{answer_text}{after}"
  gen: "问题：横线处应填哪个成语？\n{before}____{after}\n{options}\n请回答正确选项的字母。\n答案：{answer}"
