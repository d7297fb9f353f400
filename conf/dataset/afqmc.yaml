# Whether two Chinese questions to a bank mean the same, by likelihood (CLUE, Xu et al. 2020).
defaults: [_choice, _self_]
name: afqmc
about:
  source: Xu et al. 2020 (CLUE)
  licence: Not stated
  style: Likelihood of "different" and "same"
data_place: [afqmc, CLUE/AFQMC]
full_size: 4316
hub: {id: clue/clue, config: afqmc}
splits: {test: validation, examples: train}
files: {validation: dev.json, train: train.json}
gold: {column: label}
fields: {sentence1: sentence1, sentence2: sentence2}
fixed_options: [不同, 相同]
prompt:
  ppl: "句子一：{sentence1}\n句子二：{sentence2}\n问题：这两句话的意思相同还是不同？\n答案：{answer_text}"
  gen: "问题：这两句话的意思相同还是不同？\n句子一：{sentence1}\n句子二：{sentence2}\n{options}\n请回答正确选项的字母。\n答案：{answer}"
