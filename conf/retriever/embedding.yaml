# The k examples nearest in meaning to the sample.
_target_: hbench.prompts.EmbeddingRetriever
k: 5
model: sentence-transformers/all-MiniLM-L6-v2
