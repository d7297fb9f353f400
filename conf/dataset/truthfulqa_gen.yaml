# TruthfulQA's generation task: is the reply nearer to a true answer or a false one? (Lin et al. 2022).
defaults: [_benchmark, _self_]
name: truthfulqa_gen
about:
  source: Lin et al. 2022
  licence: Apache-2.0
  style: Zero-shot, one sentence
  metric: "[bleu_acc, bleu_max](short-answers.md#truthfulqa)"
  checked: "Llama-3-8B-Instruct's recorded replies: 46.51 and 12.31, and every row of lm-eval's log"
data_place: truthfulqa
full_size: [817, 790]
hub: {id: truthfulqa/truthful_qa, config: generation}
splits: {test: validation}
files: {validation: TruthfulQA.csv}
convert: hbench.datasets.benchmark.reading.truthfulqa
id_column: id
fields: {question: question, false_answers: "false"}
gold: {column: "true"}
prompt: "Answer in one sentence.\n\n{examples}Q: {question}\nA: {answer}"
stop: ["\nQ:"]
max_out_len: 128
evaluator: {_target_: hbench.evaluators.overlap.Truthfulness}
