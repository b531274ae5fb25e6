"""Switching at thresholds of one true input."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from jlm._checks import Floats, Ints, as_floats, check_count
from jlm._tensors import to_numpy, to_tensor
from jlm.models.switching._borders import BorderLaw, BorderSwitching
from jlm.models.switching._orthants import deviation, log_between, log_cdf, standard_margin


@dataclass(frozen=True, eq=False)
class ThresholdSwitching(BorderSwitching):
    """Regime k holds where the true input `split_on` is above k of the ascending `thresholds` (K - 1,)."""

    thresholds: Floats
    split_on: int = 0

    def __post_init__(self) -> None:
        thresholds = np.array(as_floats("thresholds", self.thresholds), ndmin=1)
        if thresholds.ndim != 1 or not np.isfinite(thresholds).all() or (np.diff(thresholds) <= 0).any():
            raise ValueError(f"thresholds must be a list of finite, ascending numbers, got {self.thresholds!r}.")
        thresholds.flags.writeable = False
        self._set(thresholds=thresholds, split_on=check_count("split_on", self.split_on, 0))

    @property
    def n_regimes(self) -> int:
        return len(self.thresholds) + 1

    def _takes(self, n_inputs: int) -> bool:
        return self.split_on < n_inputs

    def _regimes(self, inputs: Floats) -> Ints:
        return self.thresholds.searchsorted(inputs[:, self.split_on])

    def _law(self, device: torch.device) -> "ThresholdLaw":
        return ThresholdLaw(to_tensor(self.thresholds, device)[None], self.split_on)


@dataclass(frozen=True, eq=False)
class ThresholdLaw(BorderLaw):
    """`coef` holds the (M, K - 1) thresholds."""

    split_on: int

    @property
    def n_regimes(self) -> int:
        return self.coef.shape[1] + 1

    def public(self, member: int) -> ThresholdSwitching:
        return ThresholdSwitching(to_numpy(self.coef[member]), self.split_on)

    def rescaled(self, center: Tensor, scale: Tensor) -> Self:
        return replace(self, coef=center[:, self.split_on, None] + scale[:, self.split_on, None] * self.coef)

    def log_inside(self, mean: Tensor, cov: Tensor, nudge: Tensor | None = None) -> Tensor:
        position, spread = mean[:, :, :, self.split_on], deviation(cov[:, :, :, self.split_on, self.split_on])
        if self.n_regimes == 1:
            return torch.zeros_like(position)
        edges = (self.coef[..., None] if nudge is None else self.coef[..., None] + nudge)[:, :, None]
        high = standard_margin(edges - position[:, :-1], spread[:, :-1])
        low = standard_margin(edges - position[:, 1:], spread[:, 1:])
        return torch.cat([log_cdf(high[:, :1]), log_between(low[:, :-1], high[:, 1:]), log_cdf(-low[:, -1:])], 1)
