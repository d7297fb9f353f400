# The likelier cause or effect of an event, by likelihood (SuperGLUE, Wang et al. 2019).
defaults: [_superglue, _self_]
name: copa
about:
  source: Wang et al. 2019 (SuperGLUE)
  style: Likelihood of each ending
  checked: 'lm-eval: 20/20'
data_place: [copa, SuperGLUE/COPA]
full_size: 100
hub: {config: copa}
convert: hbench.datasets.benchmark.superglue.copa
fields: {question: opening}
options: endings
prompt:
  ppl: "{question}  {answer_text}"   # two spaces, as in lm-eval's published scores
  gen: "Question: Which ending is the more plausible?\n{question} ...\n\
    {options}\nAnswer with the letter of the correct option.\nAnswer: {answer}"
