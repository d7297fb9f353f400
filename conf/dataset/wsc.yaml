# Whether a pronoun refers to a given noun, by likelihood (SuperGLUE, Wang et al. 2019).
defaults: [_superglue, _self_]
name: wsc
about:
  source: Wang et al. 2019 (SuperGLUE)
  style: Likelihood of "no" and "yes"
  checked: 'lm-eval: 20/20'
data_place: [wsc, SuperGLUE/WSC]
full_size: 104
hub: {config: wsc.fixed}
convert: hbench.datasets.benchmark.superglue.wsc
fields: {passage: passage, noun: noun, pronoun: pronoun}
fixed_options: ["no", "yes"]
gold: {labels: [["false", false, 0], ["true", true, 1]]}
prompt:
  ppl: "Passage: {passage}\n\
    Question: In the passage above, does the pronoun \"*{pronoun}*\" refer to \"*{noun}*\"?\nAnswer: {answer_text}"
  gen: "Question: Does the starred \"{pronoun}\" stand for \"{noun}\"?\nPassage: {passage}\n\
    {options}\nAnswer with the letter of the correct option.\nAnswer: {answer}"
