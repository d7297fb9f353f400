# Questions to SQL over unseen databases, scored by the rows that the query gives in a sandbox (Yu et al. 2018).
defaults: [_benchmark, _self_]
_target_: hbench.datasets.benchmark.spider.Spider
name: spider
about:
  source: Yu et al. 2018
  licence: CC BY-SA 4.0†
  style: Zero-shot, with the tables' `CREATE` statements
  metric: execution accuracy
  checked: "[Spider-DK's 126 valid gold queries](code-benchmarks.md#spider) on three databases. No model's outputs"
data_place: [spider, spider_data, spider_dk]
full_size: 1034
hub: {id: null}           # its copy lacks the databases
splits: {test: dev}
files: {dev: [dev.json, Spider-DK.json], test: test.json}
prompt: "A SQLite database has these tables:\n\n{schema}\n\nQuestion: {question}\nReply with one query that answers \
  it, in a code block. Select only the columns that are asked for."
max_out_len: 1024
evaluator: {_target_: hbench.evaluators.sql.SqlExecution, timeout_s: 30, keep_distinct: true, sandbox: "${sandbox}"}
