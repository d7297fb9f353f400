"""The servers that hbench can start for a run, and stop afterwards."""

from hbench.servers.base import Server
from hbench.servers.engines import LlamaCppServer, OllamaServer, SGLangServer, VllmServer

__all__ = ["LlamaCppServer", "OllamaServer", "SGLangServer", "Server", "VllmServer"]
