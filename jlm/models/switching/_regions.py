"""Switching between regions of the true inputs, whose borders are planes or quadrics."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from jlm._checks import Floats, Ints, frozen
from jlm._tensors import to_numpy, to_tensor
from jlm.models.switching._borders import BorderLaw, BorderSwitching
from jlm.models.switching._orthants import log_orthant, without_skew


def region_terms(inputs: Floats, quadratic: bool) -> Floats:
    """(N, F) what a regime's coefficients multiply: 1, the (N, Nd) inputs, and perhaps all d_i d_j, i ≤ j."""
    first, second = np.triu_indices(inputs.shape[1] * quadratic)
    return np.hstack([np.ones((len(inputs), 1)), inputs, inputs[:, first] * inputs[:, second]])


@dataclass(frozen=True, eq=False)
class RegionSwitching(BorderSwitching):
    """The regime is the one with the largest offset + linear @ s + s @ quadratic @ s, at s = d - center.

    `offset` is (K,), `linear` (K, Nd) and `center` (Nd,). `quadratic` is (K, Nd, Nd), or None for polyhedra. The border
    between two regimes lies where their values are equal.
    """

    offset: Floats
    linear: Floats
    quadratic: Floats | None = None
    center: Floats = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        linear = frozen("linear", self.linear, (2,), "(K, Nd)")
        center = frozen("center", 0 * linear[0] if self.center is None else self.center, (1,), "(Nd,)")
        self._set(offset=frozen("offset", self.offset, (1,), "(K,)"), linear=linear, center=center)
        if self.quadratic is not None:
            self._set(quadratic=frozen("quadratic", self.quadratic, (3,), "(K, Nd, Nd)"))
        shape = (len(self.offset), len(center))
        if linear.shape != shape or (self.quadratic is not None and self.quadratic.shape != (*shape, len(center))):
            raise ValueError("Regions need offset (K,), linear (K, Nd), quadratic (K, Nd, Nd) and center (Nd,).")
        if len(np.unique(self._coef(), axis=0)) < len(linear):
            raise ValueError("Two regimes have the same offset, linear and quadratic, so no border parts them.")

    @property
    def n_regimes(self) -> int:
        return len(self.offset)

    def _coef(self) -> Floats:
        """(K, F) of the `region_terms`."""
        if self.quadratic is None:
            return np.column_stack([self.offset, self.linear])
        first, second = np.triu_indices(len(self.center))
        products = (self.quadratic + self.quadratic.mT)[:, first, second] / (1 + (first == second))
        return np.column_stack([self.offset, self.linear, products])

    def _takes(self, n_inputs: int) -> bool:
        return n_inputs == len(self.center)

    def _regimes(self, inputs: Floats) -> Ints:
        return (region_terms(inputs - self.center, self.quadratic is not None) @ self._coef().T).argmax(1)

    def _law(self, device: torch.device) -> "RegionLaw":
        return RegionLaw(to_tensor(self._coef(), device)[None], to_tensor(self.center, device))


@dataclass(frozen=True, eq=False)
class RegionLaw(BorderLaw):
    """`coef` (M, K, F) multiplies the `region_terms` of d - center."""

    center: Tensor  # (Nd,)

    @property
    def n_regimes(self) -> int:
        return self.coef.shape[1]

    @property
    def is_quadratic(self) -> bool:
        return self.coef.shape[2] > 1 + len(self.center)

    def _forms(self, coef: Tensor) -> tuple[Tensor, Tensor | None]:
        """The (..., Nd) linear and the symmetric (..., Nd, Nd) quadratic part of (..., F) coefficients."""
        size = len(self.center)
        if not self.is_quadratic:
            return coef[..., 1:], None
        upper = coef.new_zeros(*coef.shape[:-1], size, size)
        upper[..., *torch.triu_indices(size, size)] = coef[..., 1 + size :]
        return coef[..., 1 : 1 + size], (upper + upper.mT) / 2

    def public(self, member: int) -> RegionSwitching:
        linear, quadratic = (None if form is None else to_numpy(form) for form in self._forms(self.coef[member]))
        return RegionSwitching(to_numpy(self.coef[member, :, 0]), linear, quadratic, to_numpy(self.center))  # type: ignore[arg-type]

    def rescaled(self, center: Tensor, scale: Tensor) -> Self:
        shift, stretch = center[0, : len(self.center)], scale[0, : len(self.center)]
        units = to_tensor(region_terms(to_numpy(stretch)[None], self.is_quadratic), stretch.device)
        return replace(self, coef=self.coef / units, center=shift + stretch * self.center)

    def log_inside(self, mean: Tensor, cov: Tensor, nudge: Tensor | None = None) -> Tensor:
        size, mean = self.n_regimes, mean - self.center[:, None]
        others = [[j for j in range(size) if j != k] for k in range(size)]
        rivals = torch.tensor(others, dtype=torch.int64, device=mean.device)
        faces = (self.coef[:, :, None] - self.coef[:, rivals])[:, :, None]  # (M, K, 1, J, F)
        linear, quadratic = self._forms(faces)
        margins = faces[..., :1] + linear @ mean
        if nudge is not None:
            margins = margins + (nudge[:, None] - nudge[rivals])[:, None]
        if quadratic is None:
            return log_orthant(margins, torch.einsum("...ia,...abn,...jb->...ijn", linear, cov, linear))
        bent = quadratic @ mean[:, :, :, None]  # (M, K, G, J, Nd, n)
        slopes, curved = linear[..., None] + 2 * bent, torch.einsum("...iab,...bcn->...iacn", quadratic, cov)
        along = (cov[:, :, :, None] * slopes[..., None, :, :]).sum(-2)
        margins = margins + (bent * mean[:, :, :, None]).sum(4) + torch.einsum("...aan->...n", curved)
        between = (slopes[:, :, :, None] * along[:, :, :, :, None]).sum(5)
        between = between + 2 * torch.einsum("...iabn,...jban->...ijn", curved, curved)
        third = 6 * (along * (quadratic @ along)).sum(4) + 8 * torch.einsum("...abn,...bcn,...can->...n", *[curved] * 3)
        return log_orthant(without_skew(margins, between.diagonal(0, 3, 4).mT, third), between)
