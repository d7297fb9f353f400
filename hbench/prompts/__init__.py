"""Samples to prompts: templates, and the retrievers that choose in-context examples."""

from hbench.prompts.retrievers import FixedRetriever, RandomRetriever, Retriever, ZeroRetriever
from hbench.prompts.similarity import BM25Retriever, EmbeddingRetriever
from hbench.prompts.template import PromptTemplate

__all__ = [
    "BM25Retriever",
    "EmbeddingRetriever",
    "FixedRetriever",
    "PromptTemplate",
    "RandomRetriever",
    "Retriever",
    "ZeroRetriever",
]
