"""Noise that grows with the signal, as tensors. See "Noise that grows with the signal" in docs/noise.md."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from jlm._tensors import TINY


class Growth(NamedTuple):
    """At its true value t, a column's noise variance is multiplied by (size / unit)^(2 · power) · exp(offset).

    The size is √((t - origin)² + floor²). The fields share one shape, whose last axis is the P columns.
    """

    power: Tensor
    origin: Tensor  # where the user's zero lies
    floor: Tensor
    unit: Tensor
    offset: Tensor

    @classmethod
    def of(cls, table: Tensor) -> Self:
        """From the (..., 5, P) `table`, the form in which batches of models and components hold it."""
        return cls(*table.unbind(-2))

    @property
    def table(self) -> Tensor:
        return torch.stack(torch.broadcast_tensors(*self), -2)

    def squared_sizes(self, true: Tensor, variance: Tensor | float = 0.0) -> Tensor:
        """Their expected values, where the `true` values are only known to within that `variance`."""
        return ((true - self.origin).square() + variance + self.floor.square()).clamp(min=TINY**0.25)

    def log_sizes(self, squared_sizes: Tensor) -> Tensor:
        """The derivative of `log_factors` in the power."""
        return squared_sizes.log() - 2 * self.unit.log()

    def log_factors(self, squared_sizes: Tensor) -> Tensor:
        return self.power * self.log_sizes(squared_sizes) + self.offset

    def rescaled(self, center: Tensor, scale: Tensor) -> Self:
        """The same growth for the data center + scale · z."""
        return self._replace(origin=center + scale * self.origin, floor=scale * self.floor, unit=scale * self.unit)
