"""Requests to replies: local models, replayed outputs, and one codec per wire protocol."""

from hbench.models.api import ApiModel
from hbench.models.base import LocalModel, Model
from hbench.models.completions import OpenAICompletions
from hbench.models.huggingface import HuggingFace
from hbench.models.mindie import MindIE
from hbench.models.openai import OpenAIChat
from hbench.models.replay import Replay
from hbench.models.stream import Delta
from hbench.models.tgi import TGI
from hbench.models.triton import Triton

__all__ = [
    "TGI",
    "ApiModel",
    "Delta",
    "HuggingFace",
    "LocalModel",
    "MindIE",
    "Model",
    "OpenAIChat",
    "OpenAICompletions",
    "Replay",
    "Triton",
]
