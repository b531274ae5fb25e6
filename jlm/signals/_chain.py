"""Forward-backward on a chain of contexts, as a banded triangular system that LAPACK solves.

Such a chain has many states and few moves, and forgets slowly. The scan of `jlm.models` is made for the opposite.
"""

from bisect import bisect_left
from functools import cached_property
from itertools import accumulate

import numpy as np
from scipy.linalg.blas import dtbsv

from jlm._checks import Floats, Ints
from jlm.models import draw
from jlm.signals._contexts import Contexts

_MOST_EVIDENCE = 60.0  # nats that one row can hold against a context, so that no message vanishes in one step
_LEAST_SHARE = 1e-100  # of any context where a solve starts: whichever the rows then allow, one step stays above
_RESCALE_BELOW = 1e-150
_BAND_CELLS = 2**17  # stays in the cache


def _sweep(source: Ints, target: Ints, weight: Floats, emission: Floats, head: Floats) -> Floats:
    """The (n, S) messages m[n + 1] = (m[n] emission[n]) A, each scaled to sum to 1, for the moves A that are listed."""
    n_rows, size = emission.shape
    offset = size + target - source
    length = min(n_rows, max(8, _BAND_CELLS // (size * int(offset.max()))))
    band, messages = np.zeros((length, size, offset.max() + 1)), np.zeros(emission.shape)
    cells, ones = source * band.shape[2] + offset, np.ones(size)
    messages[0], start, reach = head / head.sum(), 0, length
    while start < n_rows - 1:
        own = messages[start : start + reach]
        own[0] += _LEAST_SHARE
        own[1:] = 0.0
        band.reshape(length, -1)[: len(own), cells] = emission[start : start + len(own), source] * -weight
        matrix = band[: len(own)].reshape(own.size, -1).T
        dtbsv(len(matrix) - 1, matrix, own.ravel(), lower=1, diag=1, overwrite_x=1)
        totals = own @ ones
        # The messages are not rescaled on the way, so a solve is good only until they get too small.
        small = totals < _RESCALE_BELOW
        end = int(small.argmax()) - 1 if small.any() else len(own) - 1
        own[: end + 1] /= totals[: end + 1, None]
        start, reach = start + end, min(length, 2 * end + 2)
    return messages


class Chain:
    """Of `contexts`, on n rows. It overwrites `log_emission` (n, S). `allowed` (n, K) holds labels that are known."""

    def __init__(
        self,
        contexts: Contexts,
        transition: Floats,
        initial: Floats,
        log_emission: Floats,
        openings: np.ndarray,
        allowed: np.ndarray | None,
    ) -> None:
        self._contexts, (size, n_regimes) = contexts, contexts.following.shape
        # Any state may move to one that opens a sequence, and only the emissions say where that happens.
        barred = np.arange(size) < n_regimes
        barred = np.where(openings[:, None], ~barred, barred)
        if allowed is not None:
            barred |= ~allowed[:, contexts.regime]
        np.copyto(log_emission, -np.inf, where=barred)
        level = log_emission.max(1)
        log_emission -= level[:, None]
        self._emission = np.exp(log_emission.clip(min=-_MOST_EVIDENCE, out=log_emission), out=log_emission)
        np.copyto(self._emission, 0.0, where=barred)

        targets, weights = contexts.following, transition[contexts.regime]
        if openings[1:].any():
            targets = np.hstack([targets, np.tile(np.arange(n_regimes), (size, 1))])
            weights = np.hstack([weights, np.tile(initial, (size, 1))])
        self._moves = np.arange(size).repeat(targets.shape[1]), targets.ravel(), weights.ravel()
        before = _sweep(*self._moves, self._emission, np.pad(initial, (0, size - n_regimes)))
        self.filtered = np.multiply(before, self._emission, out=before)  # (n, S)
        evidence = self.filtered @ np.ones(size)
        self.filtered /= evidence[:, None]
        # The moves to an opening take half of each message.
        self.log_evidence = np.log(evidence) + level + np.log(2) * openings[1:].any() * (np.arange(len(level)) > 0)

    @cached_property
    def smoothed(self) -> Floats:
        """(n, S)."""
        (source, target, weight), last = self._moves, self.filtered.shape[1] - 1
        # The states are reversed too, which keeps the band as narrow as it is going forward.
        after = _sweep(last - target, last - source, weight, self._emission[::-1, ::-1], np.ones(last + 1))[::-1, ::-1]
        joint = after + _RESCALE_BELOW
        joint *= self.filtered
        joint /= (joint @ np.ones(last + 1))[:, None]
        return joint

    def draw(self, uniform: Floats) -> Ints:
        """(n,) labels from their joint distribution, by sampling backward."""
        (source, target, weight), size = self._moves, self.filtered.shape[1]
        into = [(source[target == s].tolist(), weight[target == s].tolist()) for s in range(size)]
        into = [own if own[0] else into[-1] for own in into]  # Only underflow leads to a context with no way in.
        filtered, states = self.filtered.data, [int(draw(self.filtered[-1], uniform[-1]))]
        for n, chance in zip(range(len(uniform) - 2, -1, -1), uniform.tolist(), strict=False):
            origins, odds = into[states[-1]]
            bounds = list(accumulate(filtered[n, s] * own for s, own in zip(origins, odds, strict=True)))
            states.append(origins[bisect_left(bounds, chance * bounds[-1])])
        return self._contexts.regime[states[::-1]]

    @property
    def moves(self) -> Floats:
        """(K, K) the expected number of each. Every context but an opening knows the label before its own."""
        labels, n_regimes = self._contexts.labels, self._contexts.following.shape[1]
        pairs = labels[n_regimes:, -2] * n_regimes + labels[n_regimes:, -1]
        return np.bincount(pairs, self.smoothed.sum(0)[n_regimes:]).astype(float).reshape(n_regimes, n_regimes)
