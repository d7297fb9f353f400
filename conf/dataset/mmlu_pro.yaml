# Ten-option questions in 14 fields, five-shot with chain of thought (Wang et al. 2024).
defaults: [_benchmark, _self_, override /retriever@_global_.retriever: fixed]
name: mmlu_pro
about:
  source: Wang et al. 2024
  licence: Apache-2.0 (repository)
  style: Five-shot, chain of thought
  metric: accuracy
  checked: 'Llama-3-70B''s recorded outputs: 6,258/12,032, as the authors'' pattern gives
    ([details](benchmark-notes.md#mmlu-pro))'
full_size: 12032
hub: {id: TIGER-Lab/MMLU-Pro}
splits: {test: test, examples: validation}
examples_optional: true   # the authors' repository has the test rows only, inside each model's outputs
files: {test: "model_outputs_*.json"}
convert: hbench.datasets.benchmark.convert.mmlu_pro
id_column: question_id
subset_column: category
fields: {question: question, solution: solution}
options: options
gold: {column: answer}
prompt:
  gen: "The following are multiple choice questions (with answers) about {subject}. Think step by step and \
    then finish your answer with \"the answer is (X)\" where X is the correct letter choice.\n\n\n\
    {examples}Question:\n{question}\nOptions:\n{options}\nAnswer: Let's think step by step."
  example: "Question:\n{question}\nOptions:\n{options}\nAnswer: Let's think step by step. {solution}"
  ppl: "The following are multiple choice questions (with answers) about {subject}.\n\n\
    {examples}Question:\n{question}\nOptions:\n{options}\nAnswer: {answer}"
stop: ["\nQuestion:"]
max_out_len: 2048
evaluator: {_target_: hbench.evaluators.Choice, fuzzy: false}
all_subsets: [
  biology, business, chemistry, computer science, economics, engineering, health, history, law, math,
  other, philosophy, physics, psychology]
