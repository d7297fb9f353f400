# 250 of GSM8K's problems, in each of 11 languages (Shi et al. 2022).
defaults: [_benchmark, _self_]
_target_: hbench.datasets.benchmark.reading.TabSeparated
name: mgsm
about:
  source: Shi et al. 2022
  licence: CC BY 4.0
  style: Zero-shot, step by step in the question's language, `\boxed{}`
  metric: accuracy, by value
  checked: The evaluator of `gsm8k`. No outputs of its own were reproduced
data_place: mgsm
full_size: {"*": 250}
hub: {id: juletxara/mgsm, config: "{subset}"}
all_subsets: {
  bn: Bengali, de: German, en: English, es: Spanish, fr: French, ja: Japanese, ru: Russian, sw: Swahili,
  te: Telugu, th: Thai, zh: Chinese}
files: "mgsm_{subset}.tsv"
convert: hbench.datasets.benchmark.reading.mgsm
fields: {question: question}
gold: {column: answer}
prompt: "Question: {question}\nReason step by step in {subject}, then give the answer in digits in \\boxed{}.\nAnswer:"
stop: ["\nQuestion:"]
max_out_len: 2048
evaluator: {_target_: hbench.evaluators.short_answers.LocalNumber}
