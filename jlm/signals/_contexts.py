"""A chain on the recent labels, so that each row can be whitened against the residuals before it.

A state is a context: the labels of the last few rows, latest last. Every sequence of up to `span` + 1 labels is one,
and so is a run of one regime of up to `memory` + 1 rows. A row's context is the longest that fits its past.
"""

from functools import cache, cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from jlm._checks import Floats, Ints
from jlm.signals._curvature import Curvature
from jlm.signals._projection import RIDGE
from jlm.signals._record import Record
from jlm.signals._windows import Windows


class Contexts(NamedTuple):
    """The first K open a sequence, and the last K are the longest runs."""

    labels: Ints  # (S, memory + 1), with -1 before the context begins
    following: Ints  # (S, K) the next context, for each next label

    @property
    def regime(self) -> Ints:
        return self.labels[:, -1]

    @property
    def members(self) -> Floats:
        """(S, K)."""
        return np.eye(self.following.shape[1])[self.regime]

    def along(self, labels: Ints, openings: np.ndarray) -> Ints:
        """(n,) the context of each row."""
        following, states = self.following.tolist(), [0]
        for label, opens in zip(labels.tolist(), openings.tolist(), strict=True):
            states.append(label if opens else following[states[-1]][label])
        return np.array(states[1:])

    @property
    def memory(self) -> int:
        return self.labels.shape[1] - 1


@cache
def contexts(n_regimes: int, span: int, memory: int) -> Contexts:
    """For 1 <= span <= memory."""
    regimes = range(n_regimes)
    short = [own for length in range(1, span + 2) for own in product(regimes, repeat=length)]
    runs = [(k,) * length for length in range(2, memory + 2) for k in regimes]
    states = [own for own in short if len(own) == 1 or len(set(own)) > 1] + runs
    number = {own: s for s, own in enumerate(states)}

    def longest(past: tuple[int, ...]) -> int:
        return number[past] if past in number else longest(past[1:])

    return Contexts(
        np.array([(-1,) * (memory + 1 - len(own)) + own for own in states]),
        np.array([[longest((*own, k)) for k in regimes] for own in states]),
    )


class Filters:
    """From a window to the whitened residual of its last row, in each of the contexts whose `labels` are given."""

    def __init__(self, record: Record, coef: Floats, labels: Ints) -> None:
        self._record, self._labels, (self._n_regimes, size, _) = record, labels, coef.shape
        taps = record.structure.taps(coef)
        self._of_signal, self._of_noise = self._stacked(taps), self._stacked(taps * record.noise_mask)
        self._cov = self._of_noise @ self._of_noise.mT
        identity = np.eye(self._cov.shape[1])
        self._cov = self._cov * (1 + RIDGE * identity) + np.repeat(labels < 0, size, 1)[..., None] * identity
        self._white = np.linalg.inv(np.linalg.cholesky(self._cov))
        self._last = self._white[:, -size:]
        self.matrix = self._last @ self._of_signal  # (S, Ny, W)

    @cached_property
    def _places(self) -> tuple[Ints, Ints]:
        """(rows, 1) and (rows, lags): where in the window each row finds each lag."""
        rows, depth = np.arange(self._labels.shape[1])[:, None], self._record.structure.depth
        return rows, rows + depth - np.arange(depth + 1)

    def _stacked(self, taps: Floats) -> Floats:
        """(S, rows · Ny, W) the residuals of all rows of each context."""
        (n_states, n_rows), (_, size, n_lags, n_channels) = self._labels.shape, taps.shape
        matrix = np.zeros((n_states, n_rows, size, n_rows + n_lags - 1, n_channels))
        matrix.swapaxes(2, 3)[:, *self._places] = taps[self._labels].swapaxes(2, 3)
        return matrix.reshape(n_states, n_rows * size, -1)

    @property
    def log_deviations(self) -> Floats:
        """(S, rows) of each row's residual given those before it: half the log-determinant of its covariance."""
        return -np.log(np.diagonal(self._white, axis1=1, axis2=2)).reshape(*self._labels.shape, -1).sum(2)

    def predictive(self, windows: Windows, variance: float) -> tuple[Floats, Floats]:
        """The density of the last outputs given the rest, in the user's units: a whitening filter, and its log-peak.

        `matrix` takes the true signals at their best, and this integrates them out.
        """
        record, size = self._record, self._last.shape[1]
        expected = np.empty_like(self._of_noise)
        for length, shares in enumerate(windows.noise_shares(variance), 1):
            own = (self._labels >= 0).sum(1) == length
            expected[own] = self._of_noise[own] @ shares
        root = np.linalg.cholesky(variance * (self._cov - expected @ self._of_noise.mT))
        last = np.linalg.solve(root.mT, np.eye(root.shape[1])[None, :, -size:]).mT
        deviations = np.diagonal(root, axis1=1, axis2=2)[:, -size:] * record.scale[record.structure.outputs]
        return last @ (self._of_signal - expected), -np.log(np.sqrt(2 * np.pi) * deviations).sum(1)

    def gradient(self, of_matrix: Floats) -> Floats:
        """(K, Ny, q) of a function with the gradient `of_matrix` in `matrix`, by the chain rule through Cholesky."""
        size, structure = self._last.shape[1], self._record.structure
        turn = -of_matrix @ self._of_signal.mT @ self._white.mT
        turn[..., -size:] *= np.tri(size) - np.eye(size) / 2
        turn = turn @ self._white
        of_noise = self._last.mT @ (turn @ self._of_noise) + turn.mT @ (self._last @ self._of_noise)

        def of_taps(of_stacked: Floats) -> Floats:
            shaped = of_stacked.reshape(*self._labels.shape, size, -1, structure.n_channels)
            members = self._labels[..., None] == np.arange(self._n_regimes)
            return np.tensordot(members, shaped.swapaxes(2, 3)[:, *self._places], ((0, 1), (0, 1))).swapaxes(1, 2)

        total = of_taps(self._last.mT @ of_matrix) + of_taps(of_noise) * self._record.noise_mask
        return -total[:, :, *structure.terms]

    def curvature(self, k: int, moments: Floats, noise: float) -> Curvature:
        """In a long run of regime k, from the windows' (W, W) moments, of which each noisy sample makes up `noise`."""
        record, (rows, places), size = self._record, self._places, self._last.shape[1]
        lags, channels = record.structure.terms
        cells = places[:, lags] * len(record.z) + channels  # (rows, q) of each term in the window
        weights = self._last[k - self._n_regimes].reshape(size, len(rows), size)
        placed = np.zeros((len(lags), len(moments), size, size))
        placed[np.arange(len(lags)), cells] = weights.transpose(1, 2, 0)[:, None]
        slopes = placed.transpose(3, 2, 0, 1).reshape(size, -1, len(moments))  # (Ny, Ny · q, W)
        of_noise = slopes * np.tile(record.noise_mask[lags, channels], size)[:, None]
        gram = (slopes @ moments @ slopes.mT).sum(0)
        return Curvature(gram - noise * (of_noise @ of_noise.mT).sum(0), gram)
