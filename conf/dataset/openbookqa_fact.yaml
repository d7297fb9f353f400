# OpenBookQA with the fact that each question rests on, by likelihood (Mihaylov et al. 2018).
defaults: [openbookqa, _self_]
name: openbookqa_fact
about:
  style: Likelihood of each option's text, after the fact
  checked: Not checked against a reference
data_place: openbookqa
hub: {config: additional}
files: "{split}_complete.jsonl"
fields: {fact: fact1}
prompt:
  ppl: "Fact: {fact}\nQuestion: {question}\nAnswer: {answer_text}"
  gen: "Question: {question}\nFact: {fact}\n{options}\nAnswer with the letter of the correct option.\nAnswer: {answer}"
