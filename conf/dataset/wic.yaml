# Whether a word means the same in two sentences, by likelihood (SuperGLUE, Wang et al. 2019).
defaults: [_superglue, _self_]
name: wic
about:
  source: Wang et al. 2019 (SuperGLUE)
  style: Likelihood of "no" and "yes"
  checked: 'lm-eval: 20/20'
data_place: [wic, SuperGLUE/WiC]
full_size: 638
hub: {config: wic}
convert: hbench.datasets.benchmark.superglue.wic
fields: {sentence1: sentence1, sentence2: sentence2, word: word}
fixed_options: ["no", "yes"]
gold: {labels: [["false", false, 0], ["true", true, 1]]}
prompt:
  ppl: "Sentence 1: {sentence1}\nSentence 2: {sentence2}\n\
    Question: Is the word '{word}' used in the same way in the two sentences above?\nAnswer: {answer_text}"
  gen: "Question: Does '{word}' have the same meaning in both sentences?\nSentence 1: {sentence1}\n\
    Sentence 2: {sentence2}\n{options}\nAnswer with the letter of the correct option.\nAnswer: {answer}"
