# The multiple-choice papers of China's college entrance exam (GAOKAO-Bench, Zhang et al. 2023).
defaults: [_benchmark, _self_]
_target_: hbench.datasets.benchmark.exams.Gaokao
name: gaokao
about:
  source: Zhang et al. 2023
  licence: Apache-2.0
  style: Zero-shot, step by step, then the letters
  metric: points, as a share of the exam's
  checked: 'GPT-4''s recorded replies on 6 papers: [all 6 scores by the authors'' rule, and 4 by
    hbench''s](benchmark-notes.md#gaokao-bench)'
data_place: [gaokao, GAOKAO-BENCH]
files: "*_{subset}.json"
prompt:
  gen: "题目：{question}\n{instruction}"
  example: "题目：{question}\n{instruction}\n【答案】{answer}"
  ppl: "题目：{question}\n答案：{answer}"
stop: ["\n题目："]
max_out_len: 2048
evaluator: {_target_: hbench.evaluators.exams.Gaokao}
all_subsets: [
  Biology_MCQs, Chemistry_MCQs, Chinese_Lang_and_Usage_MCQs, Chinese_Modern_Lit, English_Cloze_Test,
  English_Fill_in_Blanks, English_MCQs, English_Reading_Comp, Geography_MCQs, History_MCQs, Math_I_MCQs,
  Math_II_MCQs, Physics_MCQs, Political_Science_MCQs]
full_size: {
  Biology_MCQs: 150, Chemistry_MCQs: 124, Chinese_Lang_and_Usage_MCQs: 56, Chinese_Modern_Lit: 29,
  English_Cloze_Test: 26, English_Fill_in_Blanks: 30, English_MCQs: 105, English_Reading_Comp: 124,
  Geography_MCQs: 34, History_MCQs: 287, Math_I_MCQs: 214, Math_II_MCQs: 218, Physics_MCQs: 64,
  Political_Science_MCQs: 320}
