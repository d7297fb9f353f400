# Whether a summary is faithful to its document, by likelihood (Laban et al. 2023).
defaults: [_choice, _self_]
name: summedits
about:
  source: Laban et al. 2023
  licence: Apache-2.0
  style: Likelihood of "no" and "yes"
full_size: 6348
files: summedits.jsonl
id_column: id
fields: {document: doc, summary: summary}
fixed_options: ["no", "yes"]
gold: {column: label}
prompt:
  ppl: "Document: {document}\nSummary: {summary}\n\
    Question: Does the document support all that the summary says?\nAnswer: {answer_text}"
  gen: "Document: {document}\nSummary: {summary}\nQuestion: Does the document support all that the summary says?\n\
    {options}\nAnswer with the letter of the correct option.\nAnswer: {answer}"
stop: ["\nDocument:", "\nQuestion:"]
