"""How each switching law refits itself."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from jlm._tensors import TINY, divide, eye, one_hot, times_rows
from jlm.models._laws import Belief, Chain, Gate, GateBasis, Law, Mixture, stationary
from jlm.models._samples import Samples
from jlm.refinement._parts import LOG_NEVER, Part, Statistics, ridged

# A transition never falls below about 1e-10, so the chain keeps one stationary distribution.
_MIN_LOG_TRANSITION = -23.0
_FIRST_PERSISTENCE = 0.5
_CURVATURE_ROWS = 20_000  # about this many rows shape a gate's Newton step; all rows enter its gradient
_GATE_JITTER = 1e-6  # on the landmarks' kernel matrix, whose diagonal is 1


class SwitchingPart(Part):
    def initial(self, labels: Tensor, counts: Tensor) -> Tensor:
        """From (M, N) labels and their (M, K) counts."""
        raise NotImplementedError

    def law(self, block: Tensor) -> Law:
        raise NotImplementedError

    def accumulate(self, law: Law, belief: Belief, rows: Samples, n_rows: int) -> Tensor:
        """What `refit` needs from one run of the `n_rows` rows. The runs are summed."""
        raise NotImplementedError

    def log_prior(self, law: Law) -> Tensor | float:
        raise NotImplementedError

    def free(self) -> np.ndarray:
        free = super().free()
        free[..., 0] = False  # Softmax ignores a shift.
        return free


def _log_shares(source: Tensor) -> Tensor:
    """(M, K') each copy's share of its regime."""
    return -(source[:, :, None] == source[:, None]).sum(2).double().log()


class MixturePart(SwitchingPart):
    """Logits of the weights, under a Dirichlet prior that adds `prior` rows to each regime."""

    def __init__(self, n_regimes: int, prior: float) -> None:
        self.shape, self._prior = (n_regimes,), prior

    def initial(self, labels: Tensor, counts: Tensor) -> Tensor:
        return counts.clamp(min=1e-3 * counts.amax(1, keepdim=True)).log().log_softmax(1)

    def law(self, block: Tensor) -> Mixture:
        return Mixture(block.log_softmax(1))

    def accumulate(self, law: Law, belief: Belief, rows: Samples, n_rows: int) -> Tensor:
        return rows.weighted(belief.resp).sum(2)

    def log_prior(self, law: Law) -> Tensor | float:
        assert isinstance(law, Mixture)
        return self._prior and self._prior * law.log_weights.sum(1)

    def refit(self, block: Tensor, statistics: Statistics) -> Tensor:
        return (statistics.switching + (self._prior + TINY)).log().log_softmax(1)

    def regroup(self, block: Tensor, source: Tensor) -> Tensor:
        return (block.gather(1, source) + _log_shares(source)).log_softmax(1)


class ChainPart(SwitchingPart):
    """Logits of the transitions of a chain that starts from its stationary distribution."""

    def __init__(self, n_regimes: int, prior: float) -> None:
        self.shape, self._prior = (n_regimes, n_regimes), prior

    def initial(self, labels: Tensor, counts: Tensor) -> Tensor:
        members = one_hot(labels, self.shape[0])
        moves = members[..., :-1] @ members[..., 1:].mT + 1.0
        # First labels are noisy, and noise hides persistence.
        return torch.lerp(moves / moves.sum(2, keepdim=True), eye(self.shape[0], moves), _FIRST_PERSISTENCE).log()

    def interior(self, block: np.ndarray) -> np.ndarray:
        # Each row is measured against its likeliest move, since any other may be one that never happens.
        return (block - block.max(1, keepdims=True) > LOG_NEVER) & (np.arange(len(block)) != block.argmax(1)[:, None])

    def law(self, block: Tensor) -> Chain:
        log_transition = block.log_softmax(2).clamp(min=_MIN_LOG_TRANSITION).log_softmax(2)
        return Chain(log_transition, stationary(log_transition.exp()).clamp(min=TINY).log())

    def accumulate(self, law: Law, belief: Belief, rows: Samples, n_rows: int) -> Tensor:
        assert belief.transitions is not None
        return torch.cat([belief.transitions, (belief.resp @ rows.first.double())[:, None]], 1)

    def log_prior(self, law: Law) -> Tensor | float:
        assert isinstance(law, Chain)
        return self._prior and self._prior * law.log_transition.sum((1, 2))

    def refit(self, block: Tensor, statistics: Statistics) -> Tensor:
        chain = statistics.parameters.law
        assert isinstance(chain, Chain)
        moves, openings = statistics.switching[:, :-1], statistics.switching[:, -1:]
        transition, start = chain.log_transition.exp(), chain.log_initial.exp()[:, None]
        # The openings pull on the transitions through dπ = π dA (I - A + 1π)⁻¹. A constant may be added to a
        # row's gradient, and the one chosen keeps the extra counts positive.
        system = eye(self.shape[0], moves) - transition + start
        pull = torch.linalg.solve_ex(system, (openings / start).mT).result.mT
        moves = moves + start.mT * transition * (pull - pull.amin(2, keepdim=True))
        return (moves + (self._prior + TINY)).log().log_softmax(2).clamp(min=_MIN_LOG_TRANSITION)

    def regroup(self, block: Tensor, source: Tensor) -> Tensor:
        member = torch.arange(len(block), device=block.device)[:, None, None]
        return (block[member, source[:, :, None], source[:, None]] + _log_shares(source)[:, None]).log_softmax(2)


class GatePart(SwitchingPart):
    """The coefficients of a gate, under a Gaussian-process prior on each regime's logit."""

    def __init__(self, n_regimes: int, basis: GateBasis) -> None:
        self.shape, self.basis = (n_regimes, basis.size), basis

    @cached_property
    def precision(self) -> Tensor:
        basis = self.basis
        precision = torch.diag(basis.center.new_ones(basis.size))
        if n_landmarks := len(basis.landmarks):
            x = basis.center[:, None] + basis.scale[:, None] * basis.landmarks.T
            precision[-n_landmarks:, -n_landmarks:] *= _GATE_JITTER
            precision[-n_landmarks:, -n_landmarks:] += basis.features(x[None])[0, -n_landmarks:]
        return precision / basis.amplitude**2

    def free(self) -> np.ndarray:
        return Part.free(self)  # The prior pins the shift that softmax ignores.

    def law(self, block: Tensor) -> Gate:
        return Gate(block, self.basis)

    def accumulate(self, law: Law, belief: Belief, rows: Samples, n_rows: int) -> Tensor:
        assert isinstance(law, Gate)
        features = self.basis.features(rows.x)
        stride = -(-n_rows // _CURVATURE_ROWS)
        return self.derivatives(features, times_rows(law.coef, features).softmax(1), belief.resp, rows, stride)

    def derivatives(self, features: Tensor, prior: Tensor, resp: Tensor, rows: Samples, stride: int = 1) -> Tensor:
        """(M, K, 1 + F, F): each regime's gradient, above a bound on its curvature.

        diag(p) - ppᵀ ⪯ 2 diag(p (1 - p)), so the regimes can step separately. For two it loses nothing.
        """
        gradient = times_rows(rows.weighted(resp - prior), features.mT)
        weight, some = rows.weighted(2 * stride * prior * (1 - prior))[..., ::stride], features[..., ::stride]
        distinct = weight[:, :1] if self.shape[0] == 2 else weight
        curvature = torch.stack([times_rows(some * w[:, None], some.mT) for w in distinct.unbind(1)], 1)
        return torch.cat([gradient[:, :, None], curvature.expand(-1, self.shape[0], -1, -1)], 2)

    def log_prior(self, law: Law) -> Tensor:
        assert isinstance(law, Gate)
        return -((law.coef @ self.precision) * law.coef).sum((1, 2)) / 2

    def newton_step(self, block: Tensor, derivatives: Tensor) -> Tensor:
        gradient = derivatives[:, :, :1] - (block @ self.precision)[:, :, None]
        moved = block + divide(gradient, ridged(derivatives[:, :, 1:] + self.precision))[:, :, 0]
        return moved - moved.mean(1, keepdim=True)

    def refit(self, block: Tensor, statistics: Statistics) -> Tensor:
        return self.newton_step(block, statistics.switching)

    def freedom(self, statistics: Statistics) -> float:
        """The effective number of parameters: the prior leaves most coefficients with almost no freedom."""
        curvature = statistics.switching[0, :, 1:]
        each = divide(curvature, ridged(curvature + self.precision)).diagonal(dim1=1, dim2=2).sum(1)
        return float(each.mean()) * (self.shape[0] - 1)

    def regroup(self, block: Tensor, source: Tensor) -> Tensor:
        block = super().regroup(block, source).clone()
        block[..., 0] += _log_shares(source)
        return block
