# Hard multiple-choice questions on texts of 8,000 to 2 million words (Bai et al. 2024).
defaults: [_benchmark, _self_]
_target_: hbench.datasets.benchmark.longbench.LongTexts
name: longbench_v2
about:
  source: Bai et al. 2024
  licence: Apache-2.0†; the texts keep their sources' terms†
  style: Zero-shot, a letter
  metric: "[accuracy](long-context.md#longbench), by difficulty and length"
  checked: No recorded outputs were reproduced
data_place: [longbench_v2, LongBench-v2]
full_size: 503
hub: {id: zai-org/LongBench-v2}
splits: {test: train}
files: data.json
convert: hbench.datasets.benchmark.longbench.longbench_v2
id_column: _id
subset_column: kind
fields: {context: context, question: question, domain: domain}
options: [choice_A, choice_B, choice_C, choice_D]
gold: {column: answer}
max_context_len: null   # in tokens; a longer text loses its middle
tokenizer: ${oc.select:model.tokenizer,null}
prompt: "Read this text.\n\n<text>\n{context}\n</text>\n\nQuestion: {question}\n{options}\n\
  Answer with the letter of the correct option.\nAnswer: {answer}"
stop: ["\nQuestion:"]
max_out_len: 256
evaluator: {_target_: hbench.evaluators.Choice, fuzzy: false}
groups:
  easy: [easy_*]
  hard: [hard_*]
  short: ["*_short"]
  medium: ["*_medium"]
  long: ["*_long"]
