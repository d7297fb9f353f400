# The k examples that share the most telling words with the sample.
_target_: hbench.prompts.BM25Retriever
k: 5
