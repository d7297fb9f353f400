"""Samples to prompts: templates, and the retrievers that choose in-context examples."""

from hbench.prompts.retrievers import Retriever, ZeroRetriever
from hbench.prompts.template import PromptTemplate

__all__ = ["PromptTemplate", "Retriever", "ZeroRetriever"]
