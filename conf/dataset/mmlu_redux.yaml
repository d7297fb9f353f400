# MMLU-Redux 2.0: 100 questions of each MMLU subject, less those found to be faulty (Gema et al. 2024).
defaults: [mmlu, _self_, override /retriever@_global_.retriever: zero]
_target_: hbench.datasets.benchmark.reading.MmluRedux
name: mmlu_redux
about:
  source: Gema et al. 2024
  licence: CC BY 4.0
  style: Zero-shot, a letter
  metric: accuracy; the authors report accuracy_by_subset
  checked: "Recorded letters of Claude 3.5 Sonnet and GPT-4o: 88.59 and 86.15 by subset, the authors' figures"
data_place: mmlu_redux
full_size: 5700
error_free: true      # false keeps all 5,700 questions, with MMLU's answers
hub: {id: edinburgh-dawg/mmlu-redux-2.0}
splits: {examples: null}
files: ["mmlu_{subset}.csv", "{subset}/data-00000-of-00001.arrow"]
header: null
convert: hbench.datasets.benchmark.reading.mmlu_redux
fields: {error_type: error_type}
prompt:
  gen: "The following is a multiple choice question about {subject}. \
    Answer with the letter of the correct option.\n\n{examples}Question: {question}\n{options}\nAnswer: {answer}"
