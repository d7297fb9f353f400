"""Requests to replies: local models, replayed outputs, and one codec per wire protocol."""

from hbench.models.api import ApiModel
from hbench.models.base import LocalModel, Model
from hbench.models.completions import OpenAICompletions
from hbench.models.huggingface import HuggingFace
from hbench.models.openai import OpenAIChat
from hbench.models.replay import Replay
from hbench.models.stream import Delta

__all__ = [
    "ApiModel",
    "Delta",
    "HuggingFace",
    "LocalModel",
    "Model",
    "OpenAIChat",
    "OpenAICompletions",
    "Replay",
]
