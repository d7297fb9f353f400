# Questions whose answer is a span of a Wikipedia passage: SQuAD 1.1 (Rajpurkar et al. 2016).
defaults: [_benchmark, _self_]
_target_: hbench.datasets.benchmark.reading.Squad
name: squad
about:
  source: Rajpurkar et al. 2016
  licence: CC BY-SA 4.0†
  style: Zero-shot, a span of the passage
  metric: "[f1, exact_match](short-answers.md)"
  checked: "A BERT ensemble's recorded answers: F1 92.20 and exact match 86.21, as published"
data_place: squad
full_size: 10570
hub: {id: rajpurkar/squad, config: plain_text}
splits: {test: validation}
files: {validation: [dev-v1.1.json, dev-v1.1.jsonl, dev-v1.1.jsonl.gz]}
id_column: id
prompt: "Answer with the fewest words from the passage that will do, and nothing else.\n\n\
  {examples}Passage: {passage}\nQuestion: {question}\nAnswer: {answer}"
stop: ["\nPassage:", "\nQuestion:"]
max_out_len: 64
evaluator: {_target_: hbench.evaluators.short_answers.ShortAnswer, metric: f1}
