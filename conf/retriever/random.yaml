# k examples drawn at random for each sample.
_target_: hbench.prompts.RandomRetriever
k: 5
