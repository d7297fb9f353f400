# The same examples for every sample: the first k.
_target_: hbench.prompts.FixedRetriever
k: 5
ids: null             # places among the examples, from 0, in place of the first k
