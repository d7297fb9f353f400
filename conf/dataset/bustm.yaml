# Whether two short Chinese utterances mean the same, by likelihood (FewCLUE, Xu et al. 2021).
defaults: [_fewclue, _self_]
name: bustm
about:
  style: Likelihood of "different" and "same"
data_place: [bustm, FewCLUE/bustm]
full_size: [160, 1772]
fields: {sentence1: sentence1, sentence2: sentence2}
fixed_options: [不同, 相同]
prompt:
  ppl: "句子一：{sentence1}\n句子二：{sentence2}\n问题：这两句话的意思相同还是不同？\n答案：{answer_text}"
  gen: "问题：这两句话的意思相同还是不同？\n句子一：{sentence1}\n句子二：{sentence2}\n{options}\n请回答正确选项的字母。\n答案：{answer}"
