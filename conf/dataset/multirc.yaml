# Whether each candidate answer about a passage is right, by likelihood (SuperGLUE, Wang et al. 2019).
defaults: [_superglue, _self_]
name: multirc
about:
  source: Wang et al. 2019 (SuperGLUE)
  style: Likelihood of "yes" and "no" after each candidate
  metric: accuracy over the candidates
  checked: '[lm-eval](benchmark-notes.md#agreement-with-lm-eval), whose labels are the wrong way round: 20/20'
data_place: [multirc, SuperGLUE/MultiRC]
full_size: 4848
hub: {config: multirc}
convert: hbench.datasets.benchmark.superglue.multirc
id_column: id
fields: {passage: paragraph, question: question, candidate: answer}
fixed_options: ["yes", "no"]
gold: {labels: [[1, true], [0, false]]}
prompt:
  ppl: "{passage}\nQuestion: {question}\nAnswer: {scored}{candidate}\nIs the answer correct? {answer_text}"
  gen: "Question: Is the proposed answer right?\nPassage: {passage}\nAsked: {question}\nProposed: {candidate}\n\
    {options}\nAnswer with the letter of the correct option.\nAnswer: {answer}"
