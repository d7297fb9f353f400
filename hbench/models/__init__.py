"""Requests to replies: local models, replayed outputs, and one codec per wire protocol."""

from hbench.models.api import ApiModel
from hbench.models.base import LocalModel, Model
from hbench.models.codecs.anthropic import Anthropic
from hbench.models.codecs.gemini import Gemini
from hbench.models.codecs.ollama import Ollama
from hbench.models.codecs.openai import OpenAIChat, OpenAICompletions
from hbench.models.codecs.openai_hosts import AzureOpenAI, LlamaCpp, SGLang
from hbench.models.codecs.responses import OpenAIResponses
from hbench.models.codecs.tgi import TGI, MindIE
from hbench.models.codecs.triton import Triton
from hbench.models.decoding import Delta
from hbench.models.local.huggingface import HuggingFace
from hbench.models.replay import Replay

__all__ = [
    "TGI",
    "Anthropic",
    "ApiModel",
    "AzureOpenAI",
    "Delta",
    "Gemini",
    "HuggingFace",
    "LlamaCpp",
    "LocalModel",
    "MindIE",
    "Model",
    "Ollama",
    "OpenAIChat",
    "OpenAICompletions",
    "OpenAIResponses",
    "Replay",
    "SGLang",
    "Triton",
]
