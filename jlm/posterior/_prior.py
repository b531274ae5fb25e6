"""The prior, which has no units. "The prior" in docs/posterior.md gives the reasons."""

import math
from dataclasses import dataclass, fields

import numpy as np
import torch
from scipy.special import gammaln
from torch import Tensor

from jlm._checks import Floats, Ints, as_floats, frozen
from jlm.models import Immutable

_NOISE_SCALE = 5.0  # of the logarithm of the noise's deviation, about that of the outputs' size


@dataclass(frozen=True, eq=False, kw_only=True)
class Prior(Immutable):
    """What `BayesianJumpRegression` believes before it sees the outputs.

    The regimes form a random tree, and each differs from its neighbour there by a Cauchy step. So any two may be
    close, however far apart the others are. All labelled trees are equally likely.

    In full: let t be x, or [x; 1] with x and y centred if there are intercepts, and let LLᵀ be the mean of ttᵀ. A
    regime's [Θ | b] L has q entries. Their mean over the regimes, with each row divided by that output's root mean
    square, is multivariate Cauchy with the scale `center_scale`. A step, with each row divided by the deviation of that
    output's residuals under the mean Θ, is multivariate Cauchy with the scale `gap_scale` / √q. The logarithm of the
    noise's deviation is normal about that of the outputs' size, with a deviation of 5. With several outputs, the
    noise's deviation is their geometric mean.

    Parameters
    ----------
    gap_scale : the Cauchy scale of that step: the distance between two regimes' outputs at a typical input, in
        deviations of the residuals.
    noise_gap_scale : likewise for the logarithm of the noise's deviation, where each regime has its own.
    center_scale : the Cauchy scale of the regimes' mean output, in units of the outputs' own size.
    weight_rows : the Dirichlet parameter of each regime's weight, or of a chain's staying in a regime.
    move_rows : that of each move of a chain to another regime, and of each first regime if that is estimated.
    n_regimes : the odds of K = 1, 2, and so on. By default K - 1 is Poisson with mean 1.
    """

    gap_scale: float = 2.0
    noise_gap_scale: float = 0.5
    center_scale: float = 10.0
    weight_rows: float = 4.0
    move_rows: float = 1.0
    n_regimes: Floats | None = None

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self) if field.name != "n_regimes"):
            value = as_floats(name, getattr(self, name))
            if value.ndim or not 0 < value < np.inf:
                raise ValueError(f"{name} must be one positive, finite number, got {getattr(self, name)!r}.")
            self._set(**{name: float(value)})
        if self.n_regimes is not None:
            self._set(n_regimes=frozen("n_regimes", self.n_regimes, (1,), "(max_regimes,)"))
            if self.n_regimes.min() <= 0:
                raise ValueError("n_regimes must hold positive odds. To leave out the larger K, lower max_regimes.")

    def _log_odds(self, orders: Ints) -> Floats:
        if self.n_regimes is None or len(orders) == 1:
            return -gammaln(orders)
        if len(self.n_regimes) < orders.max():
            raise ValueError(
                f"The prior has odds for K up to {len(self.n_regimes)}, and the candidates go up to {orders.max()}. "
                "Give it odds for each, or try fewer."
            )
        return np.log(self.n_regimes[orders - 1])

    def _log_maps(self, maps: Tensor, deviation: Tensor, log_volume: Tensor) -> Tensor:
        """(M,) for (M, K, Ny, T) maps of terms that are whitened, and the (M, Ny) deviations of the residuals.

        `log_volume` is the log-determinant of that whitening.
        """
        n_regimes, n_outputs, n_terms = maps.shape[1:]
        center = _log_cauchy(maps.mean(1).flatten(1), self.center_scale)
        gaps = _log_tree((maps / deviation[:, None, :, None]).flatten(2), self.gap_scale / (n_outputs * n_terms) ** 0.5)
        return center + gaps + n_regimes * n_outputs * log_volume - (n_regimes - 1) * n_terms * deviation.log().sum(1)

    def _log_noise(self, log_deviation: Tensor) -> Tensor:
        """(M,) for (M, K or 1) logarithms, relative to the outputs' size."""
        center = -(log_deviation.mean(1) / _NOISE_SCALE).square() / 2 - math.log(_NOISE_SCALE * math.sqrt(2 * math.pi))
        return center + _log_tree(log_deviation[..., None], self.noise_gap_scale)

    def _log_switching(self, logits: Tensor) -> Tensor:
        """(M,) of the logits against the first: (M, K) of the weights, or (M, K or K + 1, K) of a chain."""
        rows = logits.new_full(logits.shape[1:], self.weight_rows if logits.ndim == 2 else self.move_rows)
        if logits.ndim == 3:
            rows[: rows.shape[1]].fill_diagonal_(self.weight_rows)
        return (rows * logits.log_softmax(-1)).flatten(1).sum(1) + rows.sum(-1).lgamma().sum() - rows.lgamma().sum()


def _log_cauchy(points: Tensor, scale: float) -> Tensor:
    """Of the multivariate Cauchy distribution, along the last axis."""
    size, power = points.shape[-1], (points.shape[-1] + 1) / 2
    constant = math.lgamma(power) - power * math.log(math.pi) - size * math.log(scale)
    return constant - power * (points / scale).square().sum(-1).log1p()


def _log_tree(points: Tensor, scale: float) -> Tensor:
    """(M,) the density of the differences among (M, K, q) points, averaged over all K^(K-2) trees that join them.

    By Kirchhoff's theorem the sum is a determinant. Taking out one point at a time finds it without a subtraction.
    """
    n_points, total = points.shape[1], torch.zeros_like(points[:, 0, 0])
    edges = _log_cauchy(points[:, :, None] - points[:, None], scale)
    for last in range(n_points - 1, 0, -1):
        star = edges[:, last, :last]
        degree = star.logsumexp(1)
        edges = edges[:, :last, :last].logaddexp(star[:, :, None] + star[:, None] - degree[:, None, None])
        total += degree
    return total - (n_points - 2) * math.log(n_points)
