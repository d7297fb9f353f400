"""Retrievers that show the rows most like the sample."""

import re
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

from hbench._extras import require
from hbench._pretrained import loading, quiet_transformers
from hbench.datasets import Dataset
from hbench.prompts.retrievers import RankingRetriever
from hbench.records import Request, Sample

# Chinese and Japanese put no spaces between words, so each of their characters counts as one.
_UNSPACED = "\u3040-\u30ff\u3400-\u9fff"
_WORD = re.compile(rf"[{_UNSPACED}]|[^\W{_UNSPACED}]+")
_EMBEDDED_AT_ONCE = 32

_Scorer = Callable[[str], Any]  # a question to its similarity with each row, as an array


class _SimilarityRetriever(RankingRetriever):
    def bind(self, dataset: Dataset, max_out_len: int | None, fits: Callable[[Request], bool]) -> Self:
        bound = super().bind(dataset, max_out_len, fits)
        bound._scorers = {}
        return bound

    def __post_init__(self) -> None:
        self._scorers: dict[str | None, _Scorer]

    @abstractmethod
    def _index(self, rows: list[str]) -> _Scorer: ...

    def ranked(self, sample: Sample, pool: Sequence[Sample]) -> Iterable[Sample]:
        if sample.subset not in self._scorers:
            self._scorers[sample.subset] = self._index([self.template.question(each) for each in pool])
        scores = self._scorers[sample.subset](self.template.question(sample))
        return (pool[place] for place in (-scores).argsort(kind="stable"))


class BM25Retriever(_SimilarityRetriever):
    fingerprint_id = "BM25Retriever"

    def _index(self, rows: list[str]) -> _Scorer:
        return _BM25(rows).scores


@dataclass(kw_only=True)
class EmbeddingRetriever(_SimilarityRetriever):
    """Ranks examples by the cosine of mean-pooled sentence embeddings."""

    model: str = "sentence-transformers/all-MiniLM-L6-v2"

    fingerprint_id = "EmbeddingRetriever"

    def __post_init__(self) -> None:
        self._embedder = _Embedder(self.model)

    def _index(self, rows: list[str]) -> _Scorer:
        return _Cosines(self._embedder, self._embedder.embed(rows)).scores


class _BM25:
    def __init__(self, rows: list[str]) -> None:
        require("retriever=bm25", "bm25s")
        import bm25s

        self._index = bm25s.BM25()
        self._index.index([_words(row) for row in rows], show_progress=False)

    def scores(self, question: str) -> Any:
        return self._index.get_scores(_words(question))


def _words(text: str) -> list[str]:
    return _WORD.findall(text.casefold()) or [""]


class _Embedder:
    def __init__(self, name: str) -> None:
        self._name = name
        self._loaded: tuple[Any, Any] | None = None
        self._vectors: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_loaded": None}

    def embed(self, texts: list[str]) -> Any:
        import numpy as np

        new = sorted(set(texts) - self._vectors.keys(), key=lambda text: (len(text), text))
        for start in range(0, len(new), _EMBEDDED_AT_ONCE):
            batch = new[start : start + _EMBEDDED_AT_ONCE]
            self._vectors |= zip(batch, self._pooled(batch), strict=True)
        return np.stack([self._vectors[text] for text in texts])

    def _pooled(self, texts: list[str]) -> Any:
        require("retriever=embedding", "torch", "transformers")
        import torch

        if self._loaded is None:
            hf = quiet_transformers()
            with loading(self._name, "retriever.model"):
                network = hf.AutoModel.from_pretrained(self._name, trust_remote_code=False).float().eval()
                self._loaded = hf.AutoTokenizer.from_pretrained(self._name, trust_remote_code=False), network
        tokenizer, network = self._loaded
        window = min(tokenizer.model_max_length, getattr(network.config, "max_position_embeddings", 512))
        batch = tokenizer(texts, padding=True, truncation=True, max_length=window, return_tensors="pt")
        with torch.inference_mode():
            summed = (network(**batch).last_hidden_state * batch.attention_mask[..., None]).sum(1)
        return torch.nn.functional.normalize(summed, dim=-1).numpy()


@dataclass(frozen=True)
class _Cosines:
    embedder: _Embedder
    rows: Any

    def scores(self, question: str) -> Any:
        return self.rows @ self.embedder.embed([question])[0]
