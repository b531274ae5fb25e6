"""How large each column's values are, for noise that grows with them."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from jlm._tensors import TINY
from jlm.data._samples import Samples

_GUARD = 0.01  # of a column's smallest size: a floor that changes nothing, and keeps every variance positive
_LEAST_SIZE = 0.1  # of the typical one: a measured value near zero may be noise, and must not outweigh all other rows


class SignalSizes(NamedTuple):
    """Each (B, P), in standard units."""

    typical: Tensor  # the geometric mean of the measured sizes: `noise_shape` holds at this one
    unit: Tensor  # the size at which the power has no effect; columns whose noise is tied share it in the user's units
    floor: Tensor  # under the sizes, or what an estimated floor is a share of
    reaches_zero: Tensor  # 1 where the column's values include zero or both signs, and otherwise 0

    @classmethod
    def of(cls, table: Tensor) -> Self:
        """From the (B, 4, P) `table`."""
        return cls(*table.unbind(1))

    @property
    def table(self) -> Tensor:
        return torch.stack(self, 1)

    @classmethod
    def measured(cls, samples: Samples, origin: Tensor) -> Self:
        """About the (B, P) `origin`, with each column as its own unit."""
        values = samples.z[:, :-1] - origin[..., None]
        weight = samples.weighted(torch.ones_like(values) if samples.missing is None else (~samples.missing).double())
        seen, sizes = weight > 0, values.abs()
        counted = weight * (sizes > 0)
        typical = ((sizes.clamp(min=TINY).log() * counted).sum(2) / counted.sum(2).clamp(min=TINY)).exp()
        reaches_zero = ((values <= 0) & seen).any(2) & ((values >= 0) & seen).any(2)
        guard = _GUARD * sizes.where(seen, torch.inf).amin(2).minimum(typical)
        return cls(typical, typical, typical.where(reaches_zero, guard), reaches_zero.double())

    def tied(self, sides: list[int], scale: Tensor) -> Self:
        """With one unit for each of the consecutive groups of so many columns: the typical size of its last."""
        pieces = (self.typical * scale).split(sides, 1)
        return self._replace(unit=torch.cat([piece[:, -1:].expand_as(piece) for piece in pieces], 1) / scale)


def rough_precisions(sizes: Tensor, power: float) -> Tensor:
    """(B, N) weights for rows whose measured outputs have these (B, Ny, N) sizes, as shares of the typical ones."""
    return (sizes.square().mean(1) + _LEAST_SIZE**2) ** -power


def precise_mean(samples: Samples, power: float) -> Tensor:
    """(B, P) the mean of the rows by their precision. About it, slopes and intercepts are nearly uncorrelated."""
    z, typical = samples.z[:, :-1], SignalSizes.measured(samples, samples.z.new_zeros(1, 1)).typical
    seen = torch.ones_like(z) if samples.missing is None else (~samples.missing).double()
    sizes = (z / typical[..., None]).where(seen > 0, 1.0)[:, samples.n_inputs :]
    weight = samples.weighted(seen) * rough_precisions(sizes, power)[:, None]
    return (weight * z).sum(2) / weight.sum(2)
