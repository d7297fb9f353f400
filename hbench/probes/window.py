"""Finds a server's true context window, and what it does with a prompt that is too long."""

import time
from itertools import cycle, islice

from hbench.probes.prober import Finding, Prober, Unanswered
from hbench.records import Reply, Request

_WORDS = ("the", "sun", "and", "rain", "on", "a", "green", "field")  # a token each, in most tokenizers
_CALIBRATION_WORDS = (8, 72)
_FIRST_TOKENS = 600
_GROWTH = 4
_NARROWINGS = 4
_BUDGET_S = 25.0
_LONGEST_OVERFLOW = 300_000  # a refusal is free, but a server that takes the prompt may charge for it


def filler(words: int) -> Request:
    # Some APIs refuse a lower limit.
    prompt = f"{' '.join(islice(cycle(_WORDS), words))}\nSay OK."
    return Request(id="check", prompt=prompt, max_out_len=16)


class WindowSearch:
    """Sends ever longer prompts, within a budget of time and tokens."""

    def __init__(self, prober: Prober, most_tokens: int) -> None:
        self._prober, self._most_tokens = prober, most_tokens
        self.stated = prober.model.stated_window
        self.read_whole = 0  # the longest prompt that was taken, in tokens
        self.refused: int | None = None  # the shortest that was refused
        self.cut_to: int | None = None  # what the server counted of one that it cut
        self._counted = False
        self._framing, self._per_word = 0.0, 1.0
        self._s_per_token = 0.0
        self._spent_s = 0.0

    def finding(self, short: Reply, longer: Reply) -> Finding:
        """`short` and `longer` are the replies to `calibration()`."""
        few, many = _CALIBRATION_WORDS
        if short.input_tokens and longer.input_tokens and longer.input_tokens > short.input_tokens:
            self._counted, self._per_word = True, (longer.input_tokens - short.input_tokens) / (many - few)
            self._framing = short.input_tokens - few * self._per_word
        try:
            self._search()
        except Unanswered as failure:
            return Finding("unknown", f"{self._facts()} A longer one failed: {failure.finding.detail}")
        return self._verdict()

    @staticmethod
    def calibration() -> list[Request]:
        return list(map(filler, _CALIBRATION_WORDS))

    def _search(self) -> None:
        # Room is left for the reply, and for a count that is only an estimate.
        nearly_full = int(self.stated * (0.97 if self._counted else 0.8)) - 48 if self.stated else None
        top, tokens = min(self._most_tokens, nearly_full or self._most_tokens), _FIRST_TOKENS
        while self._affords(tokens := min(tokens, top)) and self._takes(tokens) and tokens < top:
            tokens *= _GROWTH
        if self.refused:
            for _ in range(_NARROWINGS):
                middle = (self.read_whole + self.refused) // 2
                if not self.cut_to and self._affords(middle):
                    self._takes(middle)
        elif self.stated and not self.cut_to and self.stated <= max(self._most_tokens, _LONGEST_OVERFLOW):
            self._takes(int(1.1 * self.stated) + 64)

    def _affords(self, tokens: int) -> bool:
        return self._spent_s + tokens * self._s_per_token < _BUDGET_S

    def _takes(self, tokens: int) -> bool:
        began_s = time.monotonic()
        try:
            reply = self._prober.ask(filler(max(1, round((tokens - self._framing) / self._per_word))))
        except Unanswered as failure:
            if failure.finding.status != "refused":
                raise
            self.refused = tokens
            return False
        took_s = time.monotonic() - began_s
        self._spent_s, self._s_per_token = self._spent_s + took_s, took_s / max(1, tokens)
        if self._counted and reply.input_tokens and reply.input_tokens < 0.95 * tokens:
            self.cut_to = reply.input_tokens
            return False
        self.read_whole = reply.input_tokens if self._counted and reply.input_tokens else tokens
        return True

    def _facts(self) -> str:
        stated = f"a window of {self.stated:,} tokens" if self.stated else "no window"
        taken = "was read whole" if self._counted else "was taken"
        parts = [f"one of {self.read_whole:,} tokens {taken}"] if self.read_whole else []
        parts += [f"one of {self.refused:,} was refused"] if self.refused else []
        prompts = f" {', and '.join(parts).replace('one', 'A prompt', 1)}." if parts else ""
        return f"The server states {stated}.{prompts}"

    def _verdict(self) -> Finding:
        facts = self._facts()
        if self.cut_to:
            cut = f"{facts} A longer prompt was cut to {self.cut_to:,} tokens without an error."
            if self._is_ollama():
                return Finding("ignored", f"{cut} Ollama's own API can forbid that.", ("model=ollama",))
            return Finding("ignored", f"{cut} Enlarge the window.", (f"model.max_seq_len={self.cut_to}",))
        if self.refused and self.stated and self.refused > self.stated:
            untried = " Lengths between those were not tried." if self.read_whole < 0.7 * self.stated else ""
            return Finding("works", facts + untried)
        if self.refused:
            known = (f"model.max_seq_len={self.read_whole}",) if self.read_whole else ()
            return Finding("unreliable" if self.stated else "works", facts, known)
        if not self._counted:
            return Finding("unknown", f"{facts} Without token counts, a cut would not show.")
        if self.stated and self.read_whole > self.stated:
            return Finding("unreliable", f"{facts} The true window is larger, or the server shifts it.")
        return Finding("unknown", f"{facts} A longer one would pass --max-prompt-tokens or take too long.")

    def _is_ollama(self) -> bool:
        tags = self._prober.model.fetch("/api/version")
        return isinstance(tags, dict) and "version" in tags
