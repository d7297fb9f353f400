"""AgentBench's knowledge graph questions, on any SPARQL endpoint."""

from hbench.agents.knowledge_graph.dataset import KnowledgeGraph

__all__ = ["KnowledgeGraph"]
