# The sentiment of Chinese product reviews, by likelihood (FewCLUE, Xu et al. 2021).
defaults: [_fewclue, _self_]
name: eprstmt
about:
  style: Likelihood of "bad" and "good"
data_place: [eprstmt, FewCLUE/eprstmt]
full_size: [160, 610]
fields: {review: sentence}
fixed_options: [差评, 好评]
gold: {labels: [Negative, Positive]}
prompt:
  ppl: "评论：{review}\n问题：这是好评还是差评？\n答案：{answer_text}"
  gen: "问题：这是好评还是差评？\n评论：{review}\n{options}\n请回答正确选项的字母。\n答案：{answer}"
