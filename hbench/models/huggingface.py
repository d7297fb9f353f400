"""A Hugging Face model in this process."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from hbench._clock import elapsed_ms, epoch_s, now_ns
from hbench.errors import InputError
from hbench.models.base import LocalModel
from hbench.records import Reply, Request, Timings


@cache
def _load(name: str, device: str, dtype: str) -> tuple[Any, Any]:
    import torch
    import transformers as hf

    hf.logging.set_verbosity_error()
    hf.logging.disable_progress_bar()
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        seq2seq = hf.AutoConfig.from_pretrained(name).is_encoder_decoder
        kind = hf.AutoModelForSeq2SeqLM if seq2seq else hf.AutoModelForCausalLM
        network = kind.from_pretrained(name, dtype="float32" if (device, dtype) == ("cpu", "auto") else dtype)
        tokenizer = hf.AutoTokenizer.from_pretrained(name, padding_side="right" if seq2seq else "left")
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot load {name}: {error} Check model.name.") from None
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    return network.to(device).eval(), tokenizer


@dataclass(kw_only=True)
class HuggingFace(LocalModel):
    name: str = "google/flan-t5-small"
    device: str = "auto"
    dtype: str = "auto"

    def check(self) -> None:
        _load(self.name, self.device, self.dtype)

    def generate(self, requests: Sequence[Request]) -> list[Reply]:
        network, tokenizer = _load(self.name, self.device, self.dtype)
        started_ns = now_ns()
        texts = [self.as_text(request.prompt) for request in requests]
        batch = tokenizer(texts, return_tensors="pt", padding=True).to(network.device)
        output = network.generate(
            **batch, max_new_tokens=max(r.max_out_len for r in requests), do_sample=False
        )
        skip = 1 if network.config.is_encoder_decoder else batch.input_ids.shape[1]
        timings = Timings(sent_s=epoch_s(started_ns), e2e_ms=elapsed_ms(started_ns, now_ns()))
        replies = []
        for request, row, mask in zip(requests, output[:, skip:].tolist(), batch.attention_mask, strict=True):
            row = row[: request.max_out_len]
            ended = tokenizer.eos_token_id in row
            row = row[: row.index(tokenizer.eos_token_id) + 1] if ended else row
            reply = Reply(
                text=tokenizer.decode(row, skip_special_tokens=True),
                finish_reason="stop" if ended else "length",
                input_tokens=int(mask.sum()),
                output_tokens=len(row),
                token_source="tokenizer",
                timings=timings,
            )
            replies.append(self.tidy(reply, request))
        return replies
