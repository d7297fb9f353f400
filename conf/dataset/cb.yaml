# Whether a speaker is committed to a clause, by likelihood (SuperGLUE, Wang et al. 2019).
defaults: [_superglue, _self_]
name: cb
about:
  source: Wang et al. 2019 (SuperGLUE)
  style: Likelihood of "True", "False" and "Neither"
  checked: 'lm-eval: 20/20'
data_place: [cb, SuperGLUE/CB]
full_size: 56
hub: {config: cb}
fields: {premise: premise, hypothesis: hypothesis}
fixed_options: ["True", "False", Neither]
gold: {labels: [[entailment, 0], [contradiction, 1], [neutral, 2]]}
prompt:
  ppl: "{premise}\nQuestion: {hypothesis}. True, False, or Neither?\nAnswer: {answer_text}"
  gen: "Question: Going by the passage, is the statement true, false or neither?\nPassage: {premise}\n\
    Statement: {hypothesis}\n{options}\nAnswer with the letter of the correct option.\nAnswer: {answer}"
