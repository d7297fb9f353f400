# Yes-or-no questions that take several unstated steps (Geva et al. 2021).
defaults: [_benchmark, _self_]
name: strategyqa
about:
  source: Geva et al. 2021, `train`, whose answers are public
  licence: MIT†
  style: Zero-shot, step by step
  metric: accuracy
  checked: Not checked against a reference
full_size: 2290
files: [strategyQA_train.json, strategyqa_train.json]
id_column: qid
fields: {question: question}
fixed_options: ["no", "yes"]
gold: {column: answer, labels: [false, true]}
prompt:
  ppl: "Question: {question}\nAnswer: {answer_text}"
  gen: "Question: {question}\nReason step by step, then end with \"The answer is yes\" or \"The answer is no\".\n\
    Answer: {answer_text}"
stop: ["\nQuestion:"]
max_out_len: 1024
evaluator: {_target_: hbench.evaluators.Choice, fuzzy: false}
