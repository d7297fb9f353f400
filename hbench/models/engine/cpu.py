"""Quicker kernels for float32 on an x86 CPU, with the same arithmetic."""

import platform
from typing import Any

import torch
from transformers.activations import NewGELUActivation
from transformers.pytorch_utils import Conv1D

_FEWEST_ROWS = 4  # below this a product is bound by memory, and torch's usual kernel does as well


class _OneDnnLinear(torch.nn.Linear):
    """torch sends float32 products to MKL, which is slower than oneDNN, most of all on AMD's processors."""

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        if input.numel() < _FEWEST_ROWS * input.shape[-1] or input.dtype != self.weight.dtype:
            return super().forward(input)
        output: torch.Tensor = torch.ops.mkldnn._linear_pointwise(
            input, self.weight, self.bias, "none", [], ""
        )
        return output


def quicken(model: Any) -> None:
    usable = torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")
    if not usable or platform.machine() not in ("x86_64", "AMD64"):
        return
    for module in model.modules():
        if "forward" in vars(module):  # wrapped by an offloading hook, which holds on to the old method
            continue
        kind = type(module)
        if kind is Conv1D:  # GPT-2's linear layer, stored transposed
            module.weight.data = module.weight.data.t().contiguous()
            module.out_features, module.in_features = module.weight.shape
        if kind in (Conv1D, torch.nn.Linear):
            module.__class__ = _OneDnnLinear
        elif kind is NewGELUActivation:  # eight operations for what torch does in one
            module.__class__, module.approximate = torch.nn.GELU, "tanh"
