# The last word of a passage from a novel, by likelihood (Paperno et al. 2016; OpenAI's version).
defaults: [_benchmark, _self_, override /inferencer@_global_.inferencer: ppl]
name: lambada
about:
  source: Paperno et al. 2016, Radford et al. 2019
  licence: CC BY 4.0†, modified MIT†
  style: Likelihood of the last word
  metric: accuracy (greedy), perplexity
  checked: 'lm-eval: 200/200'
full_size: 5153
hub: {id: EleutherAI/lambada_openai}
files: {test: [lambada_test.jsonl, lambada_test_en.jsonl, test.jsonl]}
convert: hbench.datasets.benchmark.convert.lambada
fields: {question: context}
gold: {column: word}
prompt:
  ppl: "{question} {answer}"
  gen: "Passage: {question} ____\nGive the passage's missing last word, and nothing else.\nAnswer: {answer}"
stop: ["\nPassage:"]
max_out_len: 32
evaluator: {_target_: hbench.evaluators.ExactMatch}
