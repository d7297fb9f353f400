# SQuAD's exact match and F1 of a short answer.
_target_: hbench.evaluators.short_answers.ShortAnswer
metric: exact_match   # the headline: exact_match or f1
no_answer: null       # the gold answer of a question that has none, such as "unanswerable"
