"""How the rows' regimes hang together, and what that adds to the scores and to the Hessian.

By Louis's identity the Hessian is E[∇²c] + Cov(∇c), for the log-likelihood c of rows whose regimes and components are
known. Each row's own E[∇²c + ∇c ∇cᵀ] does not depend on the links. The classes here give the rest.
"""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from jlm._tensors import TINY, to_numpy
from jlm.data import Samples


class Links(ABC):
    """Sums over consecutive runs of rows, whose (K, N) posterior is `resp`."""

    def __init__(self, rows: Samples, resp: Tensor, size: int) -> None:
        self._resp, self.relevance = resp, resp  # (K, N) the most probability that any sum gives a regime
        self.weight = rows.z[0, -1] if rows.weight is None else rows.weight[0]  # (N,)
        self._hessian, self._outer = resp.new_zeros(2, size, size)

    @abstractmethod
    def add(self, run: slice, slopes: Tensor, law_scores: Tensor) -> None:
        """From the (K, n, size) gradients of the log-emissions, and the (n, size) scores that come by other ways."""

    def totals(self) -> tuple[Tensor, Tensor]:
        """The rest of the Hessian in the emissions' parameters, and the sum of the scores' outer products."""
        return self._hessian, self._outer


def _mean(probabilities: Tensor, values: Tensor) -> Tensor:
    """Of (K, n, size) values under (K, n) probabilities."""
    total = torch.zeros_like(values[0])
    for probability, value in zip(probabilities, values, strict=True):
        total.addcmul_(probability[:, None], value)
    return total


def _gram(values: Tensor, weight: Tensor) -> Tensor:
    """Σ weight · v vᵀ over all leading axes."""
    return (values * weight[..., None]).flatten(0, -2).T @ values.flatten(0, -2)


class Unlinked(Links):
    def add(self, run: slice, slopes: Tensor, law_scores: Tensor) -> None:
        self._outer += _gram(_mean(self._resp[:, run], slopes).add_(law_scores), self.weight[run])

    def totals(self) -> tuple[Tensor, Tensor]:
        return -self._outer, self._outer


class Groups(Links):
    """The rows of a group share their regime."""

    def __init__(self, rows: Samples, resp: Tensor, size: int) -> None:
        super().__init__(rows, resp, size)
        self._number, self._first = rows.grouping
        self.weight = self.weight[self._first][self._number]
        self._slopes = resp.new_zeros(len(resp), len(self._first), size)
        self._law_scores = resp.new_zeros(len(self._first), size)

    def add(self, run: slice, slopes: Tensor, law_scores: Tensor) -> None:
        self._hessian -= _gram(slopes, self._resp[:, run] * self.weight[run])
        self._slopes.index_add_(1, self._number[run], slopes)
        self._law_scores.index_add_(0, self._number[run], law_scores)

    def totals(self) -> tuple[Tensor, Tensor]:
        resp, weight = self._resp[:, self._first], self.weight[self._first]
        outer = _gram(_mean(resp, self._slopes) + self._law_scores, weight)
        return self._hessian + _gram(self._slopes, resp * weight) - outer, outer


class Chain(Links):
    """A Markov chain with a (K, K) `transition`, whose (K, N) `filtered` probabilities are given the rows so far."""

    def __init__(self, rows: Samples, resp: Tensor, size: int, transition: Tensor, filtered: Tensor) -> None:
        super().__init__(rows, resp, size)
        self._first, self._transition, self._filtered = rows.first, transition, filtered
        self._previous, self.relevance = filtered.roll(1, 1), resp.maximum(filtered)
        self._carried = np.zeros((len(resp), size))  # E[Σ slopes so far | the last row's regime], less its mean

    def _earlier(self, run: slice, slopes: Tensor) -> Tensor:
        """(K, n, size) E[Σ slopes of the earlier rows | this row's regime], up to a constant."""
        moves = torch.where(self._first[run, None, None], 1.0, self._transition.T) * self._previous.T[run, None]
        origins = to_numpy(moves / moves.sum(2, keepdim=True).clamp(min=TINY))  # p(k_{n-1} | k_n, earlier rows)
        earlier, carried = np.empty((len(origins), *self._carried.shape)), self._carried
        for origin, slope, out in zip(origins, to_numpy(slopes).swapaxes(0, 1), earlier, strict=True):
            np.add(np.dot(origin, carried, out=out), slope, out=carried)
        carried -= to_numpy(self._filtered[:, run.stop - 1]) @ carried
        return torch.from_numpy(earlier).to(slopes.device).transpose(0, 1)

    def add(self, run: slice, slopes: Tensor, law_scores: Tensor) -> None:
        earlier, resp, filtered = self._earlier(run, slopes), self._resp[:, run], self._filtered[:, run]
        so_far = _mean(filtered, earlier) + _mean(filtered, slopes)
        scores = so_far.diff(dim=0, prepend=torch.zeros_like(so_far[:1])) + law_scores
        self._outer += scores.T @ scores
        mean = _mean(resp, slopes)
        half = mean.T @ mean / -2
        # The deviations sum to zero over the regimes, so the first can stand as the origin and needs no product.
        for k in range(1, len(resp)):
            half.addmm_(((slopes[k] - mean) * resp[k, :, None]).T, earlier[k] - earlier[0])
        self._hessian += half + half.T
