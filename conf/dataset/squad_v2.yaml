# SQuAD 2.0, in which the passage does not answer half of the questions (Rajpurkar et al. 2018).
defaults: [squad, _self_]
name: squad_v2
about:
  source: Rajpurkar et al. 2018
  style: Zero-shot, a span or "unanswerable"
  checked: "BERT's recorded answers: F1 81.78 and exact match 78.74"
full_size: 11873
hub: {id: rajpurkar/squad_v2, config: squad_v2}
files: {validation: [dev-v2.0.json, dev-v2.0.jsonl, dev-v2.0.jsonl.gz]}
unanswerable: true
prompt: "Answer with the fewest words from the passage that will do, and nothing else. \
  If the passage does not give the answer, write \"unanswerable\".\n\n\
  {examples}Passage: {passage}\nQuestion: {question}\nAnswer: {answer}"
evaluator: {no_answer: unanswerable}
