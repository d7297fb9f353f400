"""What is asked of a model for each sample."""

from hbench.inferencers.agent import AgentInferencer
from hbench.inferencers.base import (
    BaseApiInferencer,
    BaseAsyncInferencer,
    BaseInferencer,
    BaseLocalInferencer,
    GenInferencer,
)
from hbench.inferencers.multi_turn import MultiTurnGenInferencer
from hbench.inferencers.ppl import PPLInferencer

__all__ = [
    "AgentInferencer",
    "BaseApiInferencer",
    "BaseAsyncInferencer",
    "BaseInferencer",
    "BaseLocalInferencer",
    "GenInferencer",
    "MultiTurnGenInferencer",
    "PPLInferencer",
]
