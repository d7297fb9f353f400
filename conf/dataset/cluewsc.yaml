# Whether a Chinese pronoun refers to a given noun, by likelihood (FewCLUE, Xu et al. 2021).
defaults: [_fewclue, _self_]
name: cluewsc
about:
  style: Likelihood of "no" and "yes"
data_place: [cluewsc, FewCLUE/cluewsc]
full_size: [159, 976]
convert: hbench.datasets.benchmark.clue.cluewsc
id_column: idx
fields: {text: text, noun: noun, pronoun: pronoun}
fixed_options: [否, 是]
gold: {labels: ["false", "true"]}
prompt:
  ppl: "{text}\n问题：文中的【{pronoun}】是否指“{noun}”？\n答案：{answer_text}"
  gen: "问题：文中的【{pronoun}】是否指“{noun}”？\n{text}\n{options}\n请回答正确选项的字母。\n答案：{answer}"
