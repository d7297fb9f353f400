# Similarity to the answer by Levenshtein distance.
_target_: hbench.evaluators.EditSimilarity
