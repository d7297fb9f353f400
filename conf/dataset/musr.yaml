# Stories of about a thousand words that need several steps of reasoning (Sprague et al. 2024).
defaults: [_benchmark, _self_]
_target_: hbench.datasets.benchmark.reading.Musr
name: musr
about:
  source: Sprague et al. 2024
  licence: MIT
  style: Zero-shot, step by step
  metric: accuracy
  checked: "With `inferencer=ppl`, [lm-eval](short-answers.md#checks): 9/9. No recorded outputs were reproduced"
data_place: musr
full_size: {murder_mysteries: 250, object_placements: 256, team_allocation: 250}
hub: {id: TAUR-Lab/MuSR, config: default}
all_subsets: [murder_mysteries, object_placements, team_allocation]
files:
  murder_mysteries: ["murder_mystery.json", "murder_mystery.csv", "small_murder_mystery.json"]
  object_placements: ["object_placements.json", "object_placements.csv", "small_object_placements.json"]
  team_allocation: ["team_allocation.json", "team_allocation.csv", "small_team_allocation.json"]
convert: hbench.datasets.benchmark.reading.musr
fields: {story: narrative, question: question, numbered: numbered}
options: choices
gold: {column: answer_index}
prompt:
  gen: "{story}\n\nQuestion: {question}\n{options}\n\
    Reason step by step, then end with \"Answer: X\", where X is the letter of the likeliest option."
  ppl: "{story}\n\n{question}\n\n{numbered}\nAnswer: {answer_text}"
stop: ["\nQuestion:"]
max_out_len: 2048
evaluator: {_target_: hbench.evaluators.Choice, fuzzy: false}
