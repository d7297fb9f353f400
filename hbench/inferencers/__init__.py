"""What is asked of a model for each sample."""

from hbench.inferencers.base import BaseApiInferencer, BaseInferencer, BaseLocalInferencer
from hbench.inferencers.gen import GenInferencer

__all__ = ["BaseApiInferencer", "BaseInferencer", "BaseLocalInferencer", "GenInferencer"]
