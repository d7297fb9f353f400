# Whether one sentence follows from another, by likelihood (SuperGLUE, Wang et al. 2019).
defaults: [_superglue, _self_]
name: rte
about:
  source: Wang et al. 2019 (SuperGLUE)
  style: Likelihood of "True" and "False"
  checked: 'lm-eval: 20/20'
data_place: [rte, SuperGLUE/RTE]
full_size: 277
hub: {config: rte}
fields: {premise: [premise, sentence1], hypothesis: [hypothesis, sentence2]}
fixed_options: ["True", "False"]
gold: {labels: [[entailment, 0], [not_entailment, 1]]}
prompt:
  ppl: "{premise}\nQuestion: {hypothesis} True or False?\nAnswer: {answer_text}"
  gen: "Question: Does the statement follow from the passage?\nPassage: {premise}\nStatement: {hypothesis}\n\
    {options}\nAnswer with the letter of the correct option.\nAnswer: {answer}"
