"""What can be known of a model without loading its weights."""

import hashlib
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from hbench._pretrained import loading, quiet_transformers
from hbench._settings import digest
from hbench.errors import InputError
from hbench.records import token_text

_WEIGHTS = ("model.safetensors", "pytorch_model.bin")
_READ_BY_LOADING = {".safetensors", ".bin", ".gguf", ".json", ".jinja", ".model", ".txt", ".py", ".tiktoken"}
_HASHED_UP_TO_BYTES = 1 << 30
_NOT_GENERATORS = ("ForMaskedLM", "Classification", "ForQuestionAnswering", "EncoderModel")
_CAUSAL_CLASS, _IMAGE_CLASS = "AutoModelForCausalLM", "AutoModelForImageTextToText"
_NO_LIMIT = 10**9  # a tokenizer without a limit states a larger number than this
_TAIL_CHARACTERS = 200
_BYTE_FALLBACK = re.compile(r"<0x([0-9A-F]{2})>")


@dataclass(frozen=True)
class Source:
    """Where a model comes from."""

    name: str
    tokenizer: str | None
    revision: str | None
    trust_remote_code: bool
    stamp: str  # of a folder's files, so that a model saved over the last one is loaded anew

    @property
    def options(self) -> dict[str, Any]:
        return {"revision": self.revision, "trust_remote_code": self.trust_remote_code}


def folder_stamp(name: str) -> str:
    return digest((path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in _files(name))


def _files(name: str) -> list[Path]:
    return sorted(path for path in Path(name).glob("*") if path.suffix in _READ_BY_LOADING and path.is_file())


class Checkpoint:
    def __init__(self, source: Source) -> None:
        self.source = source
        name, self._hf = source.name, quiet_transformers()
        with loading(name, "model.name"):
            self.config = self._hf.AutoConfig.from_pretrained(name, **source.options)
        for kind in self.config.architectures or ():
            if kind.endswith(_NOT_GENERATORS):
                raise InputError(
                    f"{name} is a {kind}, which writes no text. Set model.name to one that does."
                )
        other = {"revision": None} if source.tokenizer else {}
        with loading(f"the tokenizer of {source.tokenizer or name}", "model.tokenizer"):
            self.tokenizer = self._hf.AutoTokenizer.from_pretrained(
                source.tokenizer or name, **source.options | other
            )
        self.seq2seq = bool(self.config.is_encoder_decoder)
        bare, marked = self.encode("a"), self.tokenizer.encode("a")
        if not bare or set(bare) <= set(self.tokenizer.all_special_ids):
            raise InputError(f"{name} has no tokenizer files. Add them, or set model.tokenizer.")
        start = next(at for at in range(len(marked)) if marked[at : at + len(bare)] == bare)
        self.lead: list[int] = marked[:start]
        # A causal model must not be told that the text has ended, whatever its tokenizer would add.
        self.trail: list[int] = marked[start + len(bare) :] if self.seq2seq else []

    @cached_property
    def window(self) -> int | None:
        config = self.config.get_text_config()
        names = ("max_position_embeddings", "n_positions", "max_seq_len", "n_ctx")
        stated = [*(getattr(config, name, None) for name in names), self.tokenizer.model_max_length]
        return next((int(size) for size in stated if size and 0 < size < _NO_LIMIT), None)

    @cached_property
    def reads_images(self) -> bool:
        own_code = _IMAGE_CLASS in getattr(self.config, "auto_map", {})
        return own_code or type(self.config) in self._hf.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING

    def auto_class(self, *, images: bool) -> str:
        """The name of the class that loads it. For text, some models load without their image encoder."""
        if self.seq2seq and not images:
            return "AutoModelForSeq2SeqLM"
        own_code = _CAUSAL_CLASS in getattr(self.config, "auto_map", {})
        has_text_class = own_code or type(self.config) in self._hf.MODEL_FOR_CAUSAL_LM_MAPPING
        # One such as Mistral 3 has no other class, and reads text alone too.
        return _IMAGE_CLASS if images or (not has_text_class and self.reads_images) else _CAUSAL_CLASS

    @cached_property
    def special_tokens(self) -> dict[str, int]:
        added = self.tokenizer.added_tokens_decoder
        return {token.content: number for number, token in added.items() if token.special}

    @cached_property
    def contents(self) -> str:
        """A digest of the model's files. It fetches a hub model's weights, without loading them."""
        name = self.source.name
        with loading(name, "model.name"):
            weights = self._weights()
        if not Path(name).is_dir():
            return weights.parent.name  # the hub's cache names the folder after the commit
        # Reading many gigabytes would delay every start, so there the time of the last change stands in.
        if sum(path.stat().st_size for path in _files(name)) > _HASHED_UP_TO_BYTES:
            return self.source.stamp
        return digest((path.name, _sha256(path)) for path in _files(name))

    def encode(self, text: str) -> list[int]:
        return list(self.tokenizer.encode(text, add_special_tokens=False, verbose=False))

    def count(self, text: str) -> int:
        """The text's length in tokens. Quicker than `encode`, which also finds where each token lies."""
        if (core := getattr(self.tokenizer, "backend_tokenizer", None)) is None:
            return len(self.encode(text))
        return len(core.encode_batch_fast([text], add_special_tokens=False)[0])

    def decode(self, tokens: Sequence[int], *, special: bool = False) -> str:
        options = {"skip_special_tokens": not special, "clean_up_tokenization_spaces": False}
        return str(self.tokenizer.decode(tokens, **options))

    def spelling(self, token: int) -> str:
        """One token, as servers report it. `decode` would drop a leading space and a partial character."""
        piece = self.tokenizer.convert_ids_to_tokens(token) or ""  # a model's table may be padded
        if isinstance(piece, bytes):
            return token_text(piece)
        if (byte_of := self._byte_alphabet) is not None:
            plain = token in self._added or not set(piece) <= byte_of.keys()
            return piece if plain else token_text(bytes(byte_of[letter] for letter in piece))
        if byte := _BYTE_FALLBACK.fullmatch(piece):
            return token_text(bytes.fromhex(byte[1]))
        return piece if piece in self.special_tokens else piece.replace("▁", " ")

    @cached_property
    def _added(self) -> frozenset[int]:
        return frozenset(self.tokenizer.added_tokens_decoder)

    @cached_property
    def _byte_alphabet(self) -> dict[str, int] | None:
        """The byte that each letter of a byte-level vocabulary stands for; None for any other kind."""
        from transformers.convert_slow_tokenizer import bytes_to_unicode

        letters = bytes_to_unicode()
        if letters[ord(" ")] not in "".join(map(str, self.tokenizer.tokenize("a b"))):
            return None
        return {letter: byte for byte, letter in letters.items()}

    def marked(self, tokens: list[int], *, templated: bool) -> list[int]:
        """The tokens with the tokenizer's BOS and EOS, once. A chat template places them itself."""
        if templated:
            return tokens
        lead = [] if tokens[: len(self.lead)] == self.lead else self.lead
        trail = [] if tokens[len(tokens) - len(self.trail) :] == self.trail else self.trail
        return lead + tokens + trail

    def opening(self) -> list[int]:
        """What a text with no context is conditioned on."""
        known = (self.tokenizer.bos_token_id, self.tokenizer.eos_token_id, 0)
        return self.lead or [next(token for token in known if token is not None)]

    def last(self, tokens: list[int], count: int) -> list[int]:
        """The last `count` tokens, but for the BOS, without which some models break down."""
        if len(tokens) <= count:
            return tokens
        lead = self.lead if tokens[: len(self.lead)] == self.lead and count > len(self.lead) else []
        return lead + tokens[len(tokens) - count + len(lead) :]

    def continuation(self, context: str, context_tokens: list[int], text: str) -> list[int]:
        """The tokens of `text` where it follows `context`, whose tokens stay as they are."""
        if self.seq2seq or not context:
            tokens = self.encode(text)
        else:
            # Only the context's end can affect them, so a long one is not encoded again for each option.
            tail = context[-_TAIL_CHARACTERS:]
            settled = self.encode(tail)[-4:] == context_tokens[-4:]
            # If a token spans the join, the text is encoded apart. The line break keeps SentencePiece
            # from putting a space before it.
            tokens = self._after(tail if settled else context, text) or self._after("\n", text)
        # With no tokens it would be certain, and so beat every other option.
        return tokens or self.encode(text) or [self.tokenizer.eos_token_id]

    def _after(self, before: str, text: str) -> list[int]:
        start, whole = self.encode(before), self.encode(before + text)
        return whole[len(start) :] if whole[: len(start)] == start else []

    def _weights(self) -> Path:
        def fetch(file: str) -> Path | None:
            try:
                return Path(self._hf.utils.cached_file(self.source.name, file, revision=self.source.revision))
            except (OSError, TypeError):
                return None

        for file in _WEIGHTS:
            if found := fetch(file):
                return found
            if index := fetch(f"{file}.index.json"):
                for shard in sorted(set(json.loads(index.read_text())["weight_map"].values())):
                    self._hf.utils.cached_file(self.source.name, shard, revision=self.source.revision)
                return index
        raise OSError(f"it has no {' or '.join(_WEIGHTS)}")


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
