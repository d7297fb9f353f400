# Entrance and qualifying exams in English and Chinese, in 21 tasks (Zhong et al. 2023).
defaults: [_benchmark, _self_]
_target_: hbench.datasets.benchmark.exams.AgiEval
name: agieval
about:
  source: Zhong et al. 2023, v1
  licence: MIT and Apache-2.0; LogiQA CC BY-NC-SA 4.0; JEC-QA academic use only
  style: 'Zero-shot: a letter, all the right letters, or a formula'
  metric: accuracy
  checked: 'With `inferencer=ppl`, [lm-eval](benchmark-notes.md#agreement-with-lm-eval): 20/20 on each of two
    tasks'
data_place: [agieval, AGIEval]
files: "{subset}.jsonl"
prompt:
  gen: "Question: {question}\n{listed}{instruction}\nAnswer: {answer}"
  ppl: "{query} {answer_text}"
stop: ["\nQuestion:"]
max_out_len: 2048
evaluator: {_target_: hbench.evaluators.exams.AgiEval}
all_subsets: [
  aqua-rat, gaokao-biology, gaokao-chemistry, gaokao-chinese, gaokao-english, gaokao-geography, gaokao-history,
  gaokao-mathcloze, gaokao-mathqa, gaokao-physics, jec-qa-ca, jec-qa-kd, logiqa-en, logiqa-zh, lsat-ar, lsat-lr,
  lsat-rc, math, sat-en, sat-en-without-passage, sat-math]
full_size: {
  aqua-rat: 254, gaokao-biology: 210, gaokao-chemistry: 207, gaokao-chinese: 246, gaokao-english: 306,
  gaokao-geography: 199, gaokao-history: 235, gaokao-mathcloze: 118, gaokao-mathqa: 351, gaokao-physics: 200,
  jec-qa-ca: [999, 1000], jec-qa-kd: 1000, logiqa-en: 651, logiqa-zh: 651, lsat-ar: 230, lsat-lr: 510,
  lsat-rc: 269, math: 1000, sat-en: 206, sat-en-without-passage: 206, sat-math: 220}
