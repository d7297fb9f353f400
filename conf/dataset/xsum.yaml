# One-sentence summaries of BBC articles (Narayan et al. 2018).
defaults: [_benchmark, _self_]
name: xsum
about:
  source: Narayan et al. 2018, `validation`
  licence: The articles are the BBC's†
  style: Zero-shot
  metric: ROUGE-1, -2 and -L, unstemmed
  checked: Not checked against a reference
data_place: [xsum, Xsum]
full_size: 11332
hub: {id: EdinburghNLP/xsum}
splits: {test: validation, examples: train}
files: {validation: dev.jsonl, train: train.jsonl}
id_column: id
fields: {question: [document, dialogue]}
gold: {column: summary}
prompt: "Article: {question}\nSum up the article in one sentence, and write nothing else.\nSummary: {answer}"
stop: ["\nArticle:"]
max_out_len: 128
evaluator: {_target_: hbench.evaluators.Rouge, metric: rouge1}
