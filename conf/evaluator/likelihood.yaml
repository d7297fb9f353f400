# From log-probabilities; inferencer=ppl uses it unasked.
_target_: hbench.evaluators.likelihood.LogLikelihood
metric: accuracy      # the headline: accuracy, accuracy_norm, mc2 or perplexity
