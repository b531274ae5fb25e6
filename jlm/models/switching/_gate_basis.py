"""A gate as a Gaussian-process classifier: its features, its prior, and Newton's method for its coefficients."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from jlm._tensors import divide, ridged, times_rows
from jlm.data import Samples

_JITTER = 1e-6  # on the landmarks' kernel matrix, whose diagonal is 1
_SURE = 1e-6  # of the largest p (1 - p)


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
        exponent = (self.landmarks @ x).sub_(half_norms).mul_(1 / (math.log(2) * self.length_scale**2))
        # Beyond this a bump is below rounding, and exp2 is several times slower where it underflows.
        bumps = exponent.clamp_(-72.0, 0.0).exp2_()
        return torch.cat([torch.ones_like(x[:, :1]), x, bumps], 1)

    def rescaled(self, center: Tensor, scale: Tensor) -> Self:
        return replace(self, center=center + scale * self.center, scale=scale * self.scale)

    @cached_property
    def precision(self) -> Tensor:
        """(F, F) of each regime's coefficients under the prior."""
        precision = torch.diag(self.center.new_ones(self.size))
        if n_landmarks := len(self.landmarks):
            x = self.center[:, None] + self.scale[:, None] * self.landmarks.T
            precision[-n_landmarks:, -n_landmarks:] *= _JITTER
            precision[-n_landmarks:, -n_landmarks:] += self.features(x[None])[0, -n_landmarks:]
        return precision / self.amplitude**2

    def log_prior(self, coef: Tensor) -> Tensor:
        """(M,) for (M, K, F) coefficients."""
        return -((coef @ self.precision) * coef).sum((1, 2)) / 2

    def newton_step(self, coef: Tensor, derivatives: Tensor) -> Tensor:
        gradient = derivatives[:, :, :1] - (coef @ self.precision)[:, :, None]
        moved = coef + divide(gradient, ridged(derivatives[:, :, 1:] + self.precision))[:, :, 0]
        return moved - moved.mean(1, keepdim=True)


def _scatter(features: Tensor, weight: Tensor) -> Tensor:
    """Σ weight · f fᵀ. Most rows lie far from any border, and can be left out."""
    counted = (weight > _SURE * weight.amax(1, keepdim=True)).any(0).nonzero()[:, 0]
    features, weight = features.index_select(2, counted), weight.index_select(1, counted)
    return times_rows(features * weight[:, None], features.mT)


def curvature(features: Tensor, gate: Tensor, rows: Samples, stride: int = 1) -> Tensor:
    """(M, K, F, F) a bound on each regime's curvature at the gate's (M, K, n) probabilities p.

    diag(p) - ppᵀ ⪯ 2 diag(p (1 - p)), so the regimes can step separately. For two it loses nothing.
    """
    weight, some = rows.weighted(2 * stride * gate * (1 - gate))[..., ::stride], features[..., ::stride]
    distinct = weight[:, :1] if gate.shape[1] == 2 else weight
    bound = torch.stack([_scatter(some, own) for own in distinct.unbind(1)], 1)
    return bound.expand(-1, gate.shape[1], -1, -1)


def derivatives(features: Tensor, gate: Tensor, resp: Tensor, rows: Samples, stride: int = 1) -> Tensor:
    """(M, K, 1 + F, F): each regime's gradient, above its `curvature`."""
    gradient = times_rows(rows.weighted(resp - gate), features.mT)
    return torch.cat([gradient[:, :, None], curvature(features, gate, rows, stride)], 2)
