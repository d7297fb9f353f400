"""Log-probabilities of given tokens, computed only where they are scored."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from transformers.modeling_outputs import BaseModelOutput

from hbench.models.local.checkpoint import Checkpoint
from hbench.models.local.network import Network
from hbench.models.local.tree import Pass, PrefixTree


@dataclass
class Span:
    """Tokens to score after a context. Scoring fills in their log-probability."""

    context: list[int]
    scored: list[int]
    logprob: float = 0.0
    greedy: bool = True

    @property
    def inputs(self) -> list[int]:
        """The last token is predicted and never read, so options of one token have the same inputs."""
        return self.context + self.scored[:-1]


def spans_of(
    checkpoint: Checkpoint, context: list[int], scored: list[int] | None, window: int | None
) -> tuple[list[Span], bool]:
    """Spans that fit the window and score each token once, and whether the context had to be cut.

    Without `scored`, the context itself is scored from its second token on.
    """
    context = context or checkpoint.opening()
    if scored is None:
        context, scored = context[:1], context[1:] or [checkpoint.tokenizer.eos_token_id]
    if window is None:
        return [Span(context, scored)], False
    if checkpoint.seq2seq:
        return [Span(checkpoint.last(context, window), scored)], len(context) > window
    kept = checkpoint.last(context, max(1, window + 1 - len(scored)))
    tokens, start = kept + scored, len(kept)
    spans: list[Span] = []
    while start < len(tokens):
        # A last, short stretch gets a whole window, and so more context.
        stop = min(len(tokens), start + window if spans else window + 1)
        spans.append(Span(tokens[max(0, stop - window - 1) : start], tokens[start:stop]))
        start = stop
    return spans, len(kept) < len(context)


def score_shared(tree: PrefixTree, spans: Sequence[Span]) -> None:
    starts = [len(span.context) - 1 for span in spans]
    _tally(spans, starts, tree.walk([span.inputs for span in spans], starts))


def score_plain(network: Network, spans: Sequence[Span], rows: int) -> None:
    """Score with a row for each distinct input, padded on the right, where no causal model looks."""
    starts = [len(span.context) - 1 for span in spans]

    def passes() -> Iterator[Pass]:
        for batch in _by_length(_grouped([span.inputs for span in spans]), rows):
            uses = [
                (row, index, position)
                for row, (inputs, indices) in enumerate(batch)
                for index in indices
                for position in range(starts[index], len(inputs))
            ]
            kept = {position: place for place, position in enumerate(sorted({use[2] for use in uses}))}
            tokens, mask = network.padded([inputs for inputs, _ in batch])
            logits = network.logits(keep=network.tensor(list(kept)), input_ids=tokens, attention_mask=mask)
            wanted = [(row * len(kept) + kept[position], index, position) for row, index, position in uses]
            yield Pass(logits.flatten(0, 1), wanted)

    _tally(spans, starts, passes())


def score_seq2seq(network: Network, spans: Sequence[Span], rows: int) -> None:
    """Score with an encoder and decoder, encoding each context once for all its options."""
    opening = [network.model.generation_config.decoder_start_token_id, *network.checkpoint.lead]

    def passes() -> Iterator[Pass]:
        for batch in _by_length(_grouped([span.context for span in spans]), rows):
            tokens, mask = network.padded([context for context, _ in batch])
            states = network.model.get_encoder()(input_ids=tokens, attention_mask=mask).last_hidden_state
            members = [(row, index) for row, (_, indices) in enumerate(batch) for index in indices]
            answers = _grouped([[row, *opening, *spans[index].scored[:-1]] for row, index in members])
            for part in _by_length(answers, rows):
                sources = network.tensor([inputs[0] for inputs, _ in part])
                logits = network.logits(
                    encoder_outputs=BaseModelOutput(last_hidden_state=states[sources]),
                    attention_mask=mask[sources],
                    decoder_input_ids=network.padded([inputs[1:] for inputs, _ in part])[0],
                )
                wanted = [
                    (row * logits.shape[1] + position, members[place][1], position)
                    for row, (inputs, places) in enumerate(part)
                    for place in places
                    for position in range(len(opening) - 1, len(inputs) - 1)
                ]
                yield Pass(logits.flatten(0, 1), wanted)

    _tally(spans, [len(opening) - 1] * len(spans), passes())


def _tally(spans: Sequence[Span], starts: Sequence[int], passes: Iterator[Pass]) -> None:
    for span in spans:  # an attempt that ran out of memory may have left part of a sum
        span.logprob, span.greedy = 0.0, True
    for done in passes:
        rows = [row for row, _, _ in done.wanted]
        targets = [spans[index].scored[position - starts[index]] for _, index, position in done.wanted]
        logits = done.logits.float()
        logprobs = (logits[rows, targets] - logits.logsumexp(-1)[rows]).tolist()
        best = logits.argmax(-1).tolist()
        for (row, index, _), target, logprob in zip(done.wanted, targets, logprobs, strict=True):
            spans[index].logprob += logprob
            spans[index].greedy &= best[row] == target


_Group = tuple[list[int], list[int]]  # a sequence, and the places at which it occurs


def _grouped(sequences: list[list[int]]) -> list[_Group]:
    places: dict[tuple[int, ...], list[int]] = {}
    for place, sequence in enumerate(sequences):
        places.setdefault(tuple(sequence), []).append(place)
    return [(sequences[each[0]], each) for each in places.values()]


def _by_length(groups: list[_Group], rows: int) -> Iterator[list[_Group]]:
    groups = sorted(groups, key=lambda group: -len(group[0]))
    return (groups[start : start + rows] for start in range(0, len(groups), rows))
