"""The user's own questions, answered with the tools of MCP servers."""

from hbench.agents.mcp.dataset import McpQuestions

__all__ = ["McpQuestions"]
