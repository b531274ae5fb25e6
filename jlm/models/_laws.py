"""Switching laws for a batch of M models. They take a table of log-emissions and know nothing of its source."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from jlm._tensors import CHUNK, best_of, eye, join, slices, times_rows
from jlm.models._samples import Samples
from jlm.models._scan import Combine, follow, log_sum, maximum, messages, whole


class Belief(NamedTuple):
    """What a law concludes from (M, K, n) log-emissions."""

    log_evidence: Tensor  # (M, n) log p(z_n | earlier rows)
    resp: Tensor  # (M, K, n) p(k_n | all rows)
    transitions: Tensor | None = None  # (M, K, K) expected counts, for a chain


def _normalised(log_joint: Tensor) -> Belief:
    resp = log_joint.softmax(1)
    # The normaliser, read off the likeliest regime: this saves logsumexp's second round of exponentials.
    return Belief(log_joint.amax(1).sub_(resp.amax(1).log_()), resp)


class _Pointwise:
    """A law under which rows are independent."""

    sequential: ClassVar[bool] = False
    row_cost = 0  # elements of working memory for each row

    def log_prior(self, rows: Samples) -> Tensor:
        raise NotImplementedError

    def log_evidence(self, log_emission: Tensor, rows: Samples) -> Tensor:
        return (log_emission + self.log_prior(rows)).logsumexp(1)

    def infer(self, log_emission: Tensor, rows: Samples) -> Belief:
        return _normalised(log_emission + self.log_prior(rows))

    def decode(self, log_emission: Tensor, rows: Samples) -> Tensor:
        return best_of(log_emission + self.log_prior(rows), 1)


@dataclass(frozen=True, eq=False)
class Mixture(_Pointwise):
    log_weights: Tensor  # (M, K)

    @property
    def logits(self) -> Tensor:
        return self.log_weights

    def log_prior(self, rows: Samples) -> Tensor:
        return self.log_weights[..., None]


@dataclass(frozen=True, eq=False)
class GateBasis:
    """The features of a gate: 1, the scaled inputs, and a Gaussian bump at each landmark."""

    center: Tensor  # (Nd,)
    scale: Tensor  # (Nd,)
    landmarks: Tensor  # (L, Nd), in scaled units; none for a linear gate
    length_scale: float
    amplitude: float  # prior deviation of the logits, for fitting

    @property
    def size(self) -> int:
        return 1 + len(self.center) + len(self.landmarks)

    def features(self, x: Tensor) -> Tensor:
        """(B, Nd, n) to (B, F, n)."""
        x = (x - self.center[:, None]) / self.scale[:, None]
        half_norms = (self.landmarks.square().sum(1, keepdim=True) + x.square().sum(1, keepdim=True)) / 2
        exponent = (self.landmarks @ x).sub_(half_norms).div_(self.length_scale**2)
        # Beyond this a bump is below rounding, and exp is several times slower where it underflows.
        bumps = exponent.clamp_(-50.0, 0.0).exp_()
        return torch.cat([torch.ones_like(x[:, :1]), x, bumps], 1)

    def rescaled(self, center: Tensor, scale: Tensor) -> Self:
        return replace(self, center=center + scale * self.center, scale=scale * self.scale)


@dataclass(frozen=True, eq=False)
class Gate(_Pointwise):
    coef: Tensor  # (M, K, F)
    basis: GateBasis

    @property
    def logits(self) -> Tensor:
        return self.coef

    @property
    def row_cost(self) -> int:  # type: ignore[override]
        return self.basis.size // 8  # Its matrix products favour longer runs than the cache does.

    def log_prior(self, rows: Samples) -> Tensor:
        return times_rows(self.coef, self.basis.features(rows.x)).log_softmax(1)


def stationary(transition: Tensor) -> Tensor:
    """The (M, K) stationary distributions of (M, K, K) chains."""
    system = eye(transition.shape[-1], transition) - transition.mT + 1.0
    solution = torch.linalg.solve_ex(system, torch.ones_like(transition[..., :1])).result
    return solution[..., 0].clamp(min=0.0)


class _Run(NamedTuple):
    joint: Tensor  # (M, K, K, n) log p(k_{n-1}, k_n, z_n | earlier rows), less `level`
    level: Tensor  # (M, n)
    after: Tensor | None  # (M, K, n) log p(later rows | k_n), up to a constant
    first: Tensor  # (n,)


@dataclass(frozen=True, eq=False)
class Chain:
    """A Markov chain, worked wholly in logarithms so that nothing underflows."""

    log_transition: Tensor  # (M, K, K)
    log_initial: Tensor  # (M, K)
    sequential: ClassVar[bool] = True
    row_cost: ClassVar[int] = 0

    @property
    def logits(self) -> Tensor:
        return self.log_transition

    def _steps(self, log_emission: Tensor, first: Tensor) -> tuple[Tensor, Tensor]:
        """(M, K, K, n) scores less each row's best emission, and that (M, n) level."""
        level = log_emission.detach().amax(1)
        # A row that opens a sequence forgets the state before it, so many sequences are one chain.
        moves = torch.where(first, self.log_initial[:, None, :, None], self.log_transition[..., None])
        return moves + (log_emission - level[:, None])[:, None], level

    def _runs(self, log_emission: Tensor, rows: Samples, combine: Combine, backward: bool) -> Iterator[_Run]:
        """Scan in cache-sized runs, after a scan of the runs themselves has found what enters each."""
        n_members, n_regimes, n_rows = log_emission.shape
        runs = [
            (log_emission[..., run], rows.first[run]) for run in slices(n_rows, n_members * n_regimes**2, 4 * CHUNK)
        ]
        heads = log_emission.new_zeros(n_members, n_regimes, 1)
        tails = heads if backward else None
        if len(runs) > 1:
            wholes = torch.cat([whole(self._steps(*run)[0], combine) for run in runs], 3)
            heads, tails = messages(wholes, heads, tails, combine)
        for index, (emission, first) in enumerate(runs):
            (steps, level), here = self._steps(emission, first), slice(index, index + 1)
            before, after = messages(steps, heads[..., here], None if tails is None else tails[..., here], combine)
            yield _Run(before.log_softmax(1).unsqueeze(2) + steps, level, after, first)

    def log_evidence(self, log_emission: Tensor, rows: Samples) -> Tensor:
        return join([r.joint.logsumexp((1, 2)) + r.level for r in self._runs(log_emission, rows, log_sum, False)], 1)

    def filter(self, log_emission: Tensor, rows: Samples) -> Tensor:
        return join([r.joint.logsumexp(1).softmax(1) for r in self._runs(log_emission, rows, log_sum, False)], 2)

    def infer(self, log_emission: Tensor, rows: Samples) -> Belief:
        log_evidence, resp, transitions = [], [], torch.zeros_like(self.log_transition)
        for joint, level, after, first in self._runs(log_emission, rows, log_sum, True):
            assert after is not None
            log_evidence.append(_normalised(joint.flatten(1, 2)).log_evidence.add_(level))
            pairs = joint.add_(after[:, None]).flatten(1, 2).softmax(1).view_as(joint)
            resp.append(pairs.sum(1))
            transitions += pairs @ (~first).double()
        return Belief(join(log_evidence, 1), join(resp, 2), transitions)

    def decode(self, log_emission: Tensor, rows: Samples) -> Tensor:
        """The Viterbi path."""
        best = [run.joint.max(1) for run in self._runs(log_emission, rows, maximum, False)]
        pointers, last = join([run.indices for run in best], 2), best[-1].values[..., -1:].max(1).indices
        return torch.cat([follow(pointers.flip(-1), last).flip(-1)[:, 1:], last], 1)


Law = Mixture | Gate | Chain
