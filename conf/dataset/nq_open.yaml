# Natural Questions: search queries, answered without the page (Kwiatkowski et al. 2019; Lee et al. 2019).
defaults: [triviaqa, _self_]
name: nq_open
about:
  source: Kwiatkowski et al. 2019, Lee et al. 2019
  licence: CC BY-SA 3.0†
  checked: "Recorded answers of FiD-KD and text-davinci-003: [all but one](short-answers.md#checks) of 3,911 verdicts"
data_place: [nq_open, nq]
full_size: 3610
hub: {id: google-research-datasets/nq_open, config: nq_open}
files: {validation: [NQ-open.dev.jsonl, nq-test.qa.csv], test: []}   # two names for the same questions
