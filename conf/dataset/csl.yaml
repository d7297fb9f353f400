# Whether keywords are a Chinese paper's own, by likelihood (FewCLUE, Xu et al. 2021).
defaults: [_fewclue, _self_]
name: csl
about:
  style: Likelihood of "no" and "yes"
data_place: [csl, FewCLUE/csl]
full_size: [160, 2838]
convert: hbench.datasets.benchmark.clue.csl
fields: {abstract: abst, keywords: keyword}
fixed_options: [否, 是]
prompt:
  ppl: "摘要：{abstract}\n关键词：{keywords}\n问题：这些是否都是该论文的关键词？\n答案：{answer_text}"
  gen: "问题：这些是否都是该论文的关键词？\n摘要：{abstract}\n关键词：{keywords}\n{options}\n请回答正确选项的字母。\n答案：{answer}"
