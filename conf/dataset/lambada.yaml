# The last word of a passage from a novel, by likelihood (Paperno et al. 2016; OpenAI's version).
defaults: [_benchmark, _self_, override /inferencer@_global_.inferencer: ppl]
name: lambada
hub: {id: EleutherAI/lambada_openai}
files: {test: [lambada_test.jsonl, lambada_test_en.jsonl]}
convert: hbench.datasets.benchmark.convert.lambada
fields: {question: context}
gold: {column: word}
prompt:
  ppl: "{question} {answer}"
  gen: "Passage: {question} ____\nGive the passage's missing last word, and nothing else.\nAnswer: {answer}"
stop: ["\nPassage:"]
max_out_len: 32
evaluator: {_target_: hbench.evaluators.ExactMatch}
