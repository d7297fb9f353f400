# The right ending of a four-sentence story, by likelihood (Mostafazadeh et al. 2016).
defaults: [_choice, _self_]
name: story_cloze
about:
  source: Mostafazadeh et al. 2016; XStoryCloze's English, Lin et al. 2022
  licence: CC BY-SA 4.0†
  style: Likelihood of each ending
  checked: 'lm-eval: 20/20'
data_place: [story_cloze, xstory_cloze]
full_size: 1511
hub: {id: juletxara/xstory_cloze, config: en}
splits: {test: eval, examples: train}
files: "{config}_{split}.jsonl"
convert: hbench.datasets.benchmark.convert.story_cloze
id_column: story_id
fields: {question: story}
options: [sentence_quiz1, sentence_quiz2]
gold: {column: answer_right_ending, labels: [1, 2]}
prompt:
  ppl: "{question} {answer_text}"
  gen: "Question: Which sentence ends this story?\n{question}\n\
    {options}\nAnswer with the letter of the correct option.\nAnswer: {answer}"
