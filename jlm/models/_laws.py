"""Switching laws for a batch of M models. They take a table of log-emissions and know nothing of its source."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from jlm._tensors import eye, times_rows
from jlm.models._samples import Samples
from jlm.models._scan import Combine, follow, log_sum, maximum, messages


class Belief(NamedTuple):
    """What a law concludes from (M, K, n) log-emissions."""

    log_evidence: Tensor  # (M, n) log p(z_n | earlier rows)
    resp: Tensor  # (M, K, n) p(k_n | all rows)
    transitions: Tensor | None = None  # (M, K, K) expected counts, for a chain


class _Pointwise:
    """A law under which rows are independent."""

    sequential: ClassVar[bool] = False
    row_cost = 0  # elements of working memory for each row

    def log_prior(self, rows: Samples) -> Tensor:
        raise NotImplementedError

    def log_evidence(self, log_emission: Tensor, rows: Samples) -> Tensor:
        return (log_emission + self.log_prior(rows)).logsumexp(1)

    def infer(self, log_emission: Tensor, rows: Samples) -> Belief:
        log_joint = log_emission + self.log_prior(rows)
        resp = log_joint.softmax(1)
        # The normaliser, read off the likeliest regime: this saves logsumexp's second round of exponentials.
        return Belief(log_joint.amax(1).sub_(resp.amax(1).log_()), resp)

    def decode(self, log_emission: Tensor, rows: Samples) -> Tensor:
        return (log_emission + self.log_prior(rows)).max(1).indices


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

    def _steps(self, log_emission: Tensor, rows: Samples) -> tuple[Tensor, Tensor]:
        """(M, K, K, n) scores less each row's best emission, and that (M, n) level."""
        level = log_emission.detach().amax(1)
        # A row that opens a sequence forgets the state before it, so many sequences are one chain.
        moves = torch.where(rows.first, self.log_initial[:, None, :, None], self.log_transition[..., None])
        return moves + (log_emission - level[:, None])[:, None], level

    def _joint(self, steps: Tensor, combine: Combine, backward: bool) -> tuple[Tensor, Tensor]:
        """log p(k_{n-1}, k_n, z_n | earlier rows), and the message from the later rows."""
        before, after = messages(steps, combine, backward)
        return before.log_softmax(1).unsqueeze(2) + steps, after

    def log_evidence(self, log_emission: Tensor, rows: Samples) -> Tensor:
        steps, level = self._steps(log_emission, rows)
        return self._joint(steps, log_sum, False)[0].logsumexp((1, 2)) + level

    def filter(self, log_emission: Tensor, rows: Samples) -> Tensor:
        joint, _ = self._joint(self._steps(log_emission, rows)[0], log_sum, False)
        return joint.logsumexp(1).softmax(1)

    def infer(self, log_emission: Tensor, rows: Samples) -> Belief:
        steps, level = self._steps(log_emission, rows)
        joint, after = self._joint(steps, log_sum, True)
        flat = joint.flatten(1, 2)
        log_evidence = flat.amax(1).sub_(flat.softmax(1).amax(1).log_()).add_(level)
        pairs = joint.add_(after[:, None]).flatten(1, 2).softmax(1).view_as(joint)
        return Belief(log_evidence, pairs.sum(1), pairs @ (~rows.first).double())

    def decode(self, log_emission: Tensor, rows: Samples) -> Tensor:
        """The Viterbi path."""
        joint, _ = self._joint(self._steps(log_emission, rows)[0], maximum, False)
        best, pointers = joint.max(1)
        last = best[..., -1:].max(1).indices
        return torch.cat([follow(pointers.flip(-1), last).flip(-1)[:, 1:], last], 1)


Law = Mixture | Gate | Chain
