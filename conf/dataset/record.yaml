# The entity that fills a blank in a news story, by likelihood (SuperGLUE, Wang et al. 2019).
defaults: [_superglue, _self_]
name: record
about:
  source: Zhang et al. 2018
  licence: Apache-2.0, and CNN's and the Daily Mail's terms†
  style: Likelihood of the sentence with each entity, of at most 26
data_place: [record, SuperGLUE/ReCoRD]
full_size: 10000
hub: {config: record}
convert: hbench.datasets.benchmark.superglue.record
id_column: id
fields: {passage: passage, before: before, after: after}
options: entities
gold: {column: gold}
prompt:
  ppl: "{passage}   {scored}- {before}{answer_text}{after}"
  gen: "Question: Which option fills the blank?\n{passage}  - {before}____{after}\n\
    {options}\nAnswer with the letter of the correct option.\nAnswer: {answer}"
