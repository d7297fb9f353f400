# Graduate-level science questions, Diamond set, with chain of thought; gated (Rein et al. 2023).
defaults: [_benchmark, _self_]
name: gpqa
about:
  source: Rein et al. 2023, Diamond; gated
  licence: CC BY 4.0†
  style: Zero-shot, chain of thought; options shuffled by `seed`
  metric: accuracy
  checked: Not checked, but for made-up rows
full_size: {gpqa_diamond: 198, gpqa_main: 448, gpqa_extended: 546}
hub: {id: Idavidrein/gpqa, config: gpqa_diamond}   # or gpqa_main, gpqa_extended
splits: {test: train}
files: {train: "{config}.csv"}
convert: hbench.datasets.benchmark.convert.gpqa
id_column: Record ID
fields: {question: Question}
options: choices
gold: {column: gold}
shuffle_options: true     # the files give the right answer first
prompt:
  gen: "Question: {question}\n{options}\n\
    Reason step by step, then end with \"Answer: X\", where X is the letter of the correct option."
  ppl: "Question: {question}\n{options}\nAnswer: {answer}"
stop: ["\nQuestion:"]
max_out_len: 4096
evaluator: {_target_: hbench.evaluators.Choice, fuzzy: false}
