"""A loaded transformers model, its kernels, and how much of a prefix it can share."""

import gc
import inspect
import logging
import platform
from functools import cached_property
from importlib.util import find_spec
from typing import Any

import torch
from transformers.activations import NewGELUActivation
from transformers.pytorch_utils import Conv1D

from hbench._pretrained import loading, quiet_transformers
from hbench.errors import InputError
from hbench.models.local.checkpoint import Checkpoint

_log = logging.getLogger(__name__)
# Tokens in one pass attend to each other, so more of them is more wasted work, which only a GPU repays.
_TOKENS_PER_PASS = {"cpu": 512}
_TOKENS_PER_PASS_ELSEWHERE = 2048
_FEWEST_TOKENS_PER_PASS = 16
_ATTENTION_LAYERS = {"full_attention", "sliding_attention"}

_FEWEST_ROWS = 4  # below this a product is bound by memory, and torch's usual kernel does as well


def choose_device(wanted: str) -> str:
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    if wanted == "auto":
        return accelerator.type if accelerator else "cpu"
    try:
        torch.zeros(1, device=wanted).item()
    except (RuntimeError, AssertionError, ImportError):
        here = f"cpu or {accelerator.type}" if accelerator else "cpu"
        raise InputError(f"model.device={wanted} is not available here. Use auto, {here}.") from None
    return wanted


def choose_dtype(wanted: str, device: str, checkpoint: Checkpoint) -> str:
    if wanted != "auto":
        return wanted
    config = checkpoint.config
    saved = None if device.startswith("cpu") else config.dtype or config.get_text_config().dtype
    return str(saved or "float32").removeprefix("torch.")


def out_of_memory(error: BaseException) -> bool:
    said = str(error).lower()
    kinds = (torch.OutOfMemoryError, MemoryError)
    return isinstance(error, kinds) or "out of memory" in said or "can't allocate memory" in said


def free_memory() -> None:
    gc.collect()
    if torch.cuda.is_available():
        torch.cuda.empty_cache()


class Network:
    def __init__(
        self,
        checkpoint: Checkpoint,
        device: str,
        dtype: str,
        options: dict[str, Any],
        onednn: bool,
        images: bool,
    ) -> None:
        self.checkpoint = checkpoint
        self.model = _load(checkpoint, device, dtype, options, images)
        self.device, self.dtype = self.model.device, self.model.dtype
        if onednn and (self.device.type, self.dtype) == ("cpu", torch.float32):
            _use_onednn(self.model)
        self._takes = set(inspect.signature(self.model.forward).parameters)
        self._cache_keyword = "cache" if "cache" in self._takes else "past_key_values"
        self.most_rows: int | None = None  # set by running out of memory
        self.tokens_per_pass = self._usual_tokens_per_pass()
        self.shares_up_to = self._sharing_limit()

    def logits(self, keep: torch.Tensor | None = None, cache: Any = None, **inputs: Any) -> torch.Tensor:
        """The logits at the positions in `keep`, or at all of them."""
        if cache is not None:
            inputs[self._cache_keyword] = cache
        if keep is not None and "logits_to_keep" in self._takes:
            inputs["logits_to_keep"], keep = keep, None
        logits: torch.Tensor = self.model(**inputs, use_cache=cache is not None).logits
        return logits if keep is None else logits[:, keep]

    def tensor(self, values: Any) -> torch.Tensor:
        return torch.tensor(values, dtype=torch.long, device=self.device)

    def placed(self, value: Any) -> Any:
        """A processor's output on the model's device, and pixels in its precision."""
        if isinstance(value, list):
            return list(map(self.placed, value))
        if not isinstance(value, torch.Tensor):
            return value
        return value.to(self.device, self.dtype if value.is_floating_point() else None)

    def padded(self, rows: list[list[int]], *, left: bool = False) -> tuple[torch.Tensor, torch.Tensor]:
        """The tokens and their mask."""
        width = max(map(len, rows))

        def pad(row: list[int], filler: int) -> list[int]:
            return [filler] * (width - len(row)) + row if left else row + [filler] * (width - len(row))

        tokens = [pad(row, self.checkpoint.tokenizer.pad_token_id or 0) for row in rows]
        return self.tensor(tokens), self.tensor([pad([1] * len(row), 0) for row in rows])

    def additive(self, visible: torch.Tensor) -> torch.Tensor:
        """An attention mask in the form that both the eager and the fused kernels take."""
        mask = torch.zeros(visible.shape, dtype=self.dtype, device=visible.device)
        return mask.masked_fill_(~visible, torch.finfo(self.dtype).min)

    def rows(self, batch_size: int) -> int:
        return min(batch_size, self.most_rows or batch_size)

    def shrink(self, rows: int) -> bool:
        """Halve the work of one pass, after `rows` rows ran out of memory. False if it cannot be less."""
        free_memory()
        if rows == 1 and self.tokens_per_pass <= _FEWEST_TOKENS_PER_PASS:
            # This request is too large in any batch, which says nothing about the others.
            self.most_rows, self.tokens_per_pass = None, self._usual_tokens_per_pass()
            return False
        self.most_rows, self.tokens_per_pass = max(1, rows // 2), max(1, self.tokens_per_pass // 2)
        if rows > 1:
            _log.warning("Out of memory with a batch of %d. Carrying on with %d.", rows, self.most_rows)
        return True

    @property
    def rounding(self) -> float:
        """How far two ways of computing one value may differ, relative to it."""
        return max(1e-4, 4 * torch.finfo(self.dtype).eps)

    @cached_property
    def ignores_padding(self) -> bool:
        """Whether left padding is harmless. Some recurrent models read it, whatever the mask says."""
        if self.checkpoint.seq2seq:
            return True
        row = self.checkpoint.encode("One, two, three and four.")
        tokens, mask = self.padded([row[:2], row * 2], left=True)
        positions = (
            {"position_ids": (mask.cumsum(1) - 1).clamp(min=0)} if "position_ids" in self._takes else {}
        )
        padded = self.logits(input_ids=tokens, attention_mask=mask, cache=None, keep=None, **positions)[
            0, -1
        ].float()
        alone = self.logits(input_ids=self.tensor([row[:2]]))[0, -1].float()
        return bool((padded - alone).abs().max() <= self.rounding * alone.abs().max())

    def _usual_tokens_per_pass(self) -> int:
        return _TOKENS_PER_PASS.get(self.device.type, _TOKENS_PER_PASS_ELSEWHERE)

    def _sharing_limit(self) -> float:
        """The longest sequence in which each token sees all before it, and sees them by position alone."""
        config = self.model.config.get_text_config()
        if (
            self.checkpoint.seq2seq
            or not getattr(self.model, "_supports_attention_backend", False)
            or config._attn_implementation not in ("sdpa", "eager")
            or not set(getattr(config, "layer_types", None) or ()) <= _ATTENTION_LAYERS
            or getattr(self.model, "_is_stateful", False)
        ):
            return 0
        limits = [getattr(config, name, None) for name in ("sliding_window", "attention_chunk_size")]
        rope = getattr(config, "rope_parameters", None) or {}
        if rope.get("rope_type") in ("longrope", "dynamic"):  # these rescale by the longest row in a pass
            limits.append(rope.get("original_max_position_embeddings") or config.max_position_embeddings)
        return float(min((limit for limit in limits if limit), default=float("inf")))


def _load(checkpoint: Checkpoint, device: str, dtype: str, options: dict[str, Any], images: bool) -> Any:
    source, kind = checkpoint.source, getattr(quiet_transformers(), checkpoint.auto_class(images=images))
    if device == "cuda" and torch.cuda.device_count() > 1 and find_spec("accelerate"):
        options = {"device_map": "auto"} | options
    with loading(source.name, "model.name"):
        model, report = kind.from_pretrained(
            source.name, dtype=dtype, output_loading_info=True, **source.options, **options
        )
        if "device_map" not in options:
            model.to(device)
    # transformers fills missing weights at random, and the scores would look like a weak model's.
    if missing := sorted(report["missing_keys"]):
        raise InputError(
            f"{source.name} lacks {len(missing)} weights of a {type(model).__name__}, such as {missing[0]}. "
            "Set model.name to a whole language model."
        )
    if len(checkpoint.tokenizer.get_vocab()) > 2 * model.get_input_embeddings().num_embeddings:
        raise InputError(
            f"The tokenizer has far more tokens than {source.name}. Set model.tokenizer to its own."
        )
    return model.eval().requires_grad_(False)


class _OneDnnLinear(torch.nn.Linear):
    """A linear layer on oneDNN. torch sends float32 products to MKL, which is slower, most of all on AMD."""

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        if input.numel() < _FEWEST_ROWS * input.shape[-1] or input.dtype != self.weight.dtype:
            return super().forward(input)
        output: torch.Tensor = torch.ops.mkldnn._linear_pointwise(
            input, self.weight, self.bias, "none", [], ""
        )
        return output


def _use_onednn(model: Any) -> None:
    """Swap in quicker float32 kernels with the same arithmetic, on an x86 CPU."""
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
