# Reading questions from middle and high school English exams, by likelihood (Lai et al. 2017).
defaults: [_choice, _self_]
name: race
about:
  source: Lai et al. 2017
  licence: Non-commercial research only†
  style: Likelihood of each option's text
  checked: '[lm-eval](benchmark-notes.md#agreement-with-lm-eval), asked each question apart: 20/20'
full_size: {middle: 1436, high: 3498}
hub: {id: ehovy/race, config: "{subset}"}
all_subsets: [middle, high]
splits: {test: test, examples: validation}
files: "{split}/{subset}.jsonl"
id_column: example_id   # an article's, so its later questions get #2, #3 and so on
fields: {article: article, question: question}
options: options
gold: {column: answer}
prompt:
  ppl: "Article: {article}\n\n{question} {answer_text}"
  gen: "Article: {article}\nQuestion: {question}\n{options}\nAnswer with the letter of the correct option.\nAnswer: {answer}"
stop: ["\nArticle:", "\nQuestion:"]
