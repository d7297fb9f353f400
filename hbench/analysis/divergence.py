"""How far B's next-token distributions are from A's: the `divergence` rows of a comparison.

Two replies share their context up to and including the first token at which they part, so only those
positions count. At each, the tokens that both lists hold are compared, and the rest form one bucket.
Merging outcomes can only lower a KL divergence, so the figure is a lower bound on the whole vocabulary's.
"""

import heapq
import math
import re
from collections import Counter, defaultdict, deque
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice, zip_longest
from statistics import fmean

from hbench._settings import digest
from hbench.analysis.distributions import t_quantile
from hbench.analysis.pairing import Match, RunEntry
from hbench.analysis.scores import Row, ratio_interval
from hbench.records import Prediction, Reply, TokenLogprobs, as_messages

_ROUNDING = 1e-6  # of a sum of float32 probabilities
_IMPOSSIBLE = -700.0  # servers write minus infinity as -9999 or the like
_SPELLED_VARIOUSLY = re.compile(
    r"|<.*>|.*(\ufffd|\\x).*", re.DOTALL
)  # special tokens, and parts of characters
_MOVED_MOST = 10
_CONTEXT_CHARACTERS = 60
_OTHER_TOKENIZER = 0.2  # the share of prompts or replies that gives one away
_LEAST_OVERLAP = 0.1
# The most nats a token that each word stands for. docs/divergence.md gives the yardsticks.
LARGE_NATS = 0.03
_SIZES = {"none": 1e-5, "slight": 0.003, "moderate": LARGE_NATS, "large": math.inf}


class IncomparableError(Exception):
    """Why two runs' log-probabilities cannot be compared."""


def position_kl(a: TokenLogprobs, b: TokenLogprobs) -> float:
    """KL(A || B) at one position, in nats."""
    return _kl(_listed(a), _listed(b))


def kl_interval(clusters: Sequence[tuple[float, int]]) -> tuple[float, tuple[float, float] | None]:
    """The mean and its 95% interval, from each prompt's summed divergence and its number of positions."""
    total, tokens, n = sum(kl for kl, _ in clusters), sum(count for _, count in clusters), len(clusters)
    mean = total / tokens
    if n < 2:
        return mean, None
    error = math.sqrt(n / (n - 1) * sum((kl - mean * count) ** 2 for kl, count in clusters))
    # On a logarithmic scale, since a few positions hold much of the sum.
    factor = math.exp(t_quantile(0.025, n - 1) * error / total) if total else 1.0
    return mean, (mean / factor, mean * factor)


def divergence_row(match: Match) -> Row | None:
    """None if neither run has log-probabilities. Raises `IncomparableError` if theirs cannot be used."""
    sides = match.a, match.b
    if not any(have := [_has_logprobs(side) for side in sides]):
        return None
    if not all(have):
        lacking = sides[have.index(False)].name
        raise IncomparableError(f"{lacking} has no log-probabilities. Run it with model.top_logprobs=20.")
    tally = _Tally(match)
    for a, b in _same_requests(match):
        tally.add(a, b)
    tally.check()
    return tally.row()


@dataclass
class _Cluster:
    kl: float = 0.0
    tokens: int = 0
    same_top: int = 0
    worst: Row = field(default_factory=lambda: {"kl": -1.0})


class _Tally:
    """Adds up the replies as they stream past, since long ones' lists do not fit in memory together."""

    def __init__(self, match: Match) -> None:
        self._sides = match.a, match.b
        self._clusters: dict[str, _Cluster] = defaultdict(_Cluster)
        self._replies = self._left_out = self._cut_differently = 0
        self._overlap = self._products = self._squares = 0.0
        # By the number of messages, since a template adds as many tokens to every such prompt.
        self._extra_tokens: dict[int, dict[str, int]] = defaultdict(dict)
        self._closed_lengths = Counter[int](), Counter[int]()
        self._longest = [0, 0]

    def add(self, a: Prediction, b: Prediction) -> None:
        calls = list(zip(_calls(a), _calls(b), strict=False))
        if a.error or b.error or not all(call.top_logprobs and call.top_logprobs[0].top for call in calls[0]):
            self._left_out += 1
            return
        self._replies += 1
        prompt, (first_a, first_b) = digest([a.prompt]), calls[0]
        if a.prompt == b.prompt and first_a.input_tokens and first_b.input_tokens:
            self._extra_tokens[len(as_messages(a.prompt))][prompt] = (
                first_b.input_tokens - first_a.input_tokens
            )
        for one, other in calls:
            if not self._add_call(self._clusters[prompt], b, one.top_logprobs, other.top_logprobs):
                break

    def _add_call(
        self, cluster: _Cluster, sample: Prediction, a: list[TokenLogprobs], b: list[TokenLogprobs]
    ) -> bool:
        """Whether the two replies were the same to their end."""
        for at, (one, other) in enumerate(zip(a, b, strict=False)):
            parted = one.token != other.token
            if parted and 0 < at == len(a) - 1 == len(b) - 1 and "" in (one.token, other.token):
                break  # engines spell the end of a reply differently
            if one.top and other.top:
                lists = _listed(one), _listed(other)
                kl, tops = _kl(*lists), [_likeliest(one), _likeliest(other)]
                cluster.kl, cluster.tokens = cluster.kl + kl, cluster.tokens + 1
                # A tie may be listed in either order.
                cluster.same_top += (tops[0][0], tops[1][1]) in other.top or (
                    tops[1][0],
                    tops[0][1],
                ) in one.top
                self._gather_evidence((one, other), lists)
                if kl > cluster.worst["kl"]:
                    cluster.worst = _moved(sample, a, at, kl, tops, lists)
            if parted:
                texts = ["".join(each.token for each in side[at : at + 8]) for side in (a, b)]
                beyond = max(len(one.token), len(other.token)) + 1
                self._cut_differently += len(texts[0]) >= beyond and texts[0][:beyond] == texts[1][:beyond]
                return False
        return len(a) == len(b)

    def _gather_evidence(self, both: Sequence[TokenLogprobs], lists: Sequence[dict[str, float]]) -> None:
        for side, position in enumerate(both):
            possible = [logprob for _, logprob in position.top if logprob > _IMPOSSIBLE]
            self._longest[side] = max(self._longest[side], len(position.top))
            if sum(map(math.exp, possible)) > 1 - 10 * _ROUNDING:
                self._closed_lengths[side][len(possible)] += 1
        a, b = lists
        shared = [
            (a[token], b[token]) for token in a.keys() & b.keys() if min(a[token], b[token]) > _IMPOSSIBLE
        ]
        self._overlap += len(a.keys() & b.keys()) / max(1, min(len(a), len(b)))
        if shared:
            centre = fmean(x for x, _ in shared)
            self._products += sum((x - centre) * y for x, y in shared)
            self._squares += sum((x - centre) ** 2 for x, _ in shared)

    def check(self) -> None:
        if not (tokens := sum(cluster.tokens for cluster in self._clusters.values())):
            raise IncomparableError("They share no prompt that both answered with log-probabilities.")
        remedy = (
            "Have the server give them before sampling, or set model.temperature=1 without top_p or top_k."
        )
        for side, lengths, longest in zip(self._sides, self._closed_lengths, self._longest, strict=True):
            settings = side.entry.fingerprint
            # All of the probability in a list that sampling cut short.
            cuts = {1, settings.get("model.top_k"), *range(longest)} - {settings.get("model.top_logprobs")}
            if sum(count for length, count in lengths.items() if length in cuts) > tokens / 2:
                raise IncomparableError(f"{side.name}'s log-probabilities are those after sampling. {remedy}")
        if self._scaled_by_temperature():
            raise IncomparableError(f"One run's log-probabilities are those after the temperature. {remedy}")
        if evidence := self._other_tokenizer(tokens):
            raise IncomparableError(f"They seem to have different tokenizers: {evidence}. Compare accuracy.")

    def _scaled_by_temperature(self) -> bool:
        a, b = (side.entry.fingerprint.get("model.temperature") or 1.0 for side in self._sides)
        slope = self._products / self._squares if self._squares else 1.0
        return any(abs(slope / scale - 1) < min(0.1, abs(scale - 1) / 3) for scale in (a, 1 / b, a / b))

    def _other_tokenizer(self, tokens: int) -> str | None:
        extras = [Counter(by_prompt.values()) for by_prompt in self._extra_tokens.values()]
        prompts = sum(counts.total() for counts in extras)
        odd = prompts - sum(max(counts.values()) for counts in extras)
        if odd > max(1, _OTHER_TOKENIZER * prompts):
            return f"{odd} of {prompts} prompts differ in length by more than a template explains"
        if self._cut_differently >= max(min(2, self._replies), _OTHER_TOKENIZER * self._replies):
            return f"{self._cut_differently} of {self._replies} replies cut the same text into other tokens"
        if self._overlap < _LEAST_OVERLAP * tokens:
            return "their likeliest tokens have almost none in common, unless one model is broken"
        return None

    def row(self) -> Row:
        clusters = [cluster for cluster in self._clusters.values() if cluster.tokens]
        kl, ci95 = kl_interval([(cluster.kl, cluster.tokens) for cluster in clusters])
        tokens = sum(cluster.tokens for cluster in clusters)
        same = [(cluster.same_top, cluster.tokens) for cluster in clusters]
        worst = heapq.nlargest(_MOVED_MOST, (cluster.worst for cluster in clusters), lambda row: row["kl"])
        return {
            "kl": _rounded(kl),
            "ci95": ci95 and list(map(_rounded, ci95)),
            "same_top": round(100 * sum(count for count, _ in same) / tokens, 4),
            "same_top_ci95": [round(100 * end, 4) for end in ratio_interval(same)],
            "tokens": tokens,
            "prompts": len(clusters),
            "replies": self._replies,
            "left_out": self._left_out,
            "size": next(word for word, most in _SIZES.items() if kl <= most),
            "moved_most": [row | {"kl": _rounded(row["kl"])} for row in worst if row["kl"] > _SIZES["none"]],
        }


def _listed(position: TokenLogprobs) -> dict[str, float]:
    """Tokens that are spelled alike cannot be told apart, and are left to the bucket."""
    listed = dict(position.top)
    if len(listed) < len(position.top):
        counts = Counter(token for token, _ in position.top)
        return {token: logprob for token, logprob in listed.items() if counts[token] == 1}
    return listed


def _kl(a: dict[str, float], b: dict[str, float]) -> float:
    shared = [token for token in a if token in b]
    cells = [(math.exp(a[token]), math.exp(b[token])) for token in shared]
    rest_a, rest_b = (max(1 - sum(cell[side] for cell in cells), _ROUNDING) for side in (0, 1))
    if a and b and (top := max(a, key=a.__getitem__)) not in b:
        # In the bucket, the worst change of all would vanish. B gives it no more than its last listed token.
        p, q = min(math.exp(a[top]), rest_a), math.exp(min(b.values()))
        if p * rest_b > q * rest_a and not _SPELLED_VARIOUSLY.fullmatch(top):
            cells.append((p, q))
            rest_a, rest_b = max(rest_a - p, _ROUNDING), max(rest_b - q, _ROUNDING)
    # The last two terms cancel in the sum, and keep rounding from making any cell negative.
    return sum(
        max(0.0, p * math.log(p / max(q, 1e-30)) - p + q) if p else q for p, q in [*cells, (rest_a, rest_b)]
    )


def _likeliest(position: TokenLogprobs) -> tuple[str, float]:
    return max(position.top, key=lambda pair: pair[1])


def _moved(
    sample: Prediction,
    reply: list[TokenLogprobs],
    at: int,
    kl: float,
    tops: Sequence[tuple[str, float]],
    lists: Sequence[dict[str, float]],
) -> Row:
    """A position, with the token whose probability changed most there."""
    a, b = ({token: math.exp(logprob) for token, logprob in side.items()} for side in lists)
    token = max(a | b, key=lambda token: abs(a.get(token, 0) - b.get(token, 0)), default=tops[0][0])
    before = "".join(each.token for each in reply[max(0, at - _CONTEXT_CHARACTERS) : at])
    return {
        "id": sample.id,
        "prompt": as_messages(sample.prompt)[-1].content[: 4 * _CONTEXT_CHARACTERS],
        "position": at,
        "after": before[-_CONTEXT_CHARACTERS:],
        "kl": kl,
        "token": token,
        **{name: round(side[token], 6) if token in side else None for name, side in (("a", a), ("b", b))},
        "top": [token for token, _ in tops],
    }


def _calls(prediction: Prediction) -> Sequence[Reply | Prediction]:
    return prediction.turns or [prediction]


def _has_logprobs(side: RunEntry) -> bool:
    answered = (prediction for prediction in side.predictions() if not prediction.error)
    looked_at = None if side.entry.fingerprint.get("model.top_logprobs") else 1
    return any(_calls(prediction)[0].top_logprobs for prediction in islice(answered, looked_at))


def _same_requests(match: Match) -> Iterator[tuple[Prediction, Prediction]]:
    """The two runs' replies to each request. Files in the same order keep almost none waiting."""
    a, b = match.a.entry, match.b.entry
    # On the same data a changed prompt is part of the change, but a load run may draw its own.
    by_id = a.fingerprint["data"] == b.fingerprint["data"] and not (a.load_run or b.load_run)
    waiting: list[dict[Hashable, deque[Prediction]]] = [defaultdict(deque), defaultdict(deque)]
    for both in zip_longest(match.a.predictions(), match.b.predictions()):
        for side, prediction in enumerate(both):
            if prediction is None:
                continue
            key = prediction.key if by_id else digest([prediction.prompt])
            if others := waiting[1 - side].get(key):
                yield (others.popleft(), prediction) if side else (prediction, others.popleft())
            else:
                waiting[side][key].append(prediction)


def _rounded(nats: float) -> float:
    return round(float(f"{nats:.4g}"), 10)
