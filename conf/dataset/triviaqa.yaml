# Trivia questions, answered without the evidence (Joshi et al. 2017).
defaults: [_benchmark, _self_]
_target_: hbench.datasets.benchmark.reading.OpenQuestions
name: triviaqa
about:
  source: Joshi et al. 2017
  licence: Apache-2.0†
  style: Zero-shot, closed book, a few words
  metric: "[exact_match, f1](short-answers.md)"
  checked: The evaluator of `nq_open`. No outputs of its own were reproduced
data_place: triviaqa
full_size: [17944, 7993, 8837, 11313]   # the hub's, its Wikipedia part, and the open-domain dev and test sets
hub: {id: mandarjoshi/trivia_qa, config: rc.nocontext}
splits: {test: validation}
files: {validation: [triviaqa-validation.jsonl, trivia-dev.qa.csv], test: trivia-test.qa.csv}
prompt: "Give only the answer, in a few words.\n\n{examples}Question: {question}\nAnswer: {answer}"
stop: ["\nQuestion:"]
max_out_len: 64
evaluator: {_target_: hbench.evaluators.short_answers.ShortAnswer}
