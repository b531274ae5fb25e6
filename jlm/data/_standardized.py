"""A batch of data sets in standard units, and the way back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from jlm._checks import Floats, Ints
from jlm._tensors import TINY, to_numpy, to_tensor
from jlm.data._samples import Samples

LEAST_WIDTH = 1e-4  # in standard units, for a constant input, and for a discrete one within a component
_TIE_ROWS = 20_000  # rows enough to see ties in


@dataclass(frozen=True, eq=False)
class StandardizedData:
    """B data sets in standard units: raw = center + scale · z."""

    samples: Samples
    intercept: bool
    center: Tensor  # (B, P); zero without intercepts, where the origin matters
    scale: Tensor  # (B, P)
    noise_shape: Tensor  # (B, P) the noise variances, up to a level that the fit may estimate
    row_unit: Tensor  # (B, 1) the weight that counts as one row: 1, or the mean weight if that is smaller
    background: Tensor | None  # (B, 2, P) centre and scale of the gross errors, when they are modelled
    start_weight: Tensor | None  # (B, N) how far the starts may rely on each row
    trim: float = 0.0  # the share of the rows that the starts leave out, since they may be gross errors
    near_constant_inputs: Tensor | None = None  # (B, Nd) with a background: those that hold one value in most rows
    input_resolution: Tensor | None = None  # (B, Nd) see `resolution`
    constant_inputs: tuple[int, ...] = ()  # columns that hold one value, and do the work of an intercept
    typical_errors: Tensor | None = None  # (B, P) a variance that stands for each column's error bars
    variance_floor: Tensor | None = None  # (B, Ny) under the outputs' noise, where their values are tied
    rounding_step: Tensor | None = None  # (B, Ny) of the outputs that have a floor, or 0 if they are not rounded
    narrowest_bin: Tensor | None = None  # (B, P) with a background: a histogram with finer ones would gain from ties
    repeated_share: Tensor | None = None  # (B, 1) of the weight, on the `n_terms` rows that are repeated most
    signal_sizes: Tensor | None = None  # (B, 4, P) the table of `SignalSizes`, if the noise grows with the signal
    is_complex: bool = False  # the columns are the real form of complex ones, whose two parts have one scale

    @property
    def n_inputs(self) -> int:
        return self.samples.n_inputs

    @property
    def n_outputs(self) -> int:
        return self.samples.n_columns - self.n_inputs

    @property
    def n_terms(self) -> int:
        """Coefficients for one output in one regime: the rows that a regime fits exactly."""
        return self.n_inputs + self.intercept

    @property
    def n_parts(self) -> int:
        """The columns here for each of the user's."""
        return 1 + self.is_complex

    @property
    def regime_rank(self) -> int:
        """`n_terms` as the user counts them, in complex numbers if the data are."""
        return self.n_inputs // self.n_parts + self.intercept

    @property
    def coef_units(self) -> Tensor:
        """(B, Ny, terms) what a 1 in the user's Θ is here, and one in b if nothing was centred."""
        terms = pad(self.scale[:, : self.n_inputs], (0, int(self.intercept)), value=1.0)
        return terms[:, None] / self.scale[:, self.n_inputs :, None]

    @property
    def equalizer(self) -> Tensor:
        """(B, P) factors that give the columns equal noise. An exact one gets the standing of the cleanest other."""
        shape, of_outputs = self.noise_shape, self.noise_shape[:, self.n_inputs :]
        noisy = of_outputs if of_outputs.all() else shape.where(shape > 0, torch.inf)
        return torch.where(shape > 0, shape, noisy.amin(1, keepdim=True)).rsqrt()

    @property
    def has_noisy_inputs(self) -> bool:
        return any(v[:, : self.n_inputs].any() for v in (self.noise_shape, self.typical_errors) if v is not None)

    @property
    def rows_differ(self) -> bool:
        """Each row has a noise of its own, which makes it many times dearer."""
        return self.samples.errors is not None or self.signal_sizes is not None

    @property
    def full_start_weight(self) -> Tensor:
        """`start_weight`, or ones."""
        return self.samples.z[:, -1] if self.start_weight is None else self.start_weight

    def _map_constants(self, function: Callable[[Tensor], Tensor], **others: Any) -> Self:
        constants = {name: value for name, value in vars(self).items() if name != "start_weight"}
        mapped: Any = {name: function(value) for name, value in constants.items() if isinstance(value, Tensor)}
        return replace(self, **mapped, **others)

    def sets(self, index: Tensor | slice) -> Self:
        if self.samples.n_sets == 1:
            return self
        weight = None if self.start_weight is None else self.start_weight[index]
        return self._map_constants(lambda value: value[index], samples=self.samples.sets(index), start_weight=weight)

    def rows(self, index: Tensor | slice) -> Self:
        weight = None if self.start_weight is None else self.start_weight[:, index]
        return replace(self, samples=self.samples.rows(index), start_weight=weight)

    def with_extreme_rows(self) -> Self:
        """With the rows that lie far from the median open to the starts too."""
        return replace(self, start_weight=complete_rows(self.samples))

    def resolution(self, columns: slice) -> Tensor:
        """(B, columns) the deviation below which detail in a column is only its ties: min(1, 2m) times its own.

        m is the share of the rows at its commonest value. For a rounded column this is about the rounding step.
        """
        samples = self.samples.rows(to_tensor(self.spread_rows(_TIE_ROWS), self.scale.device))
        z = samples.z[:, columns]
        order = to_tensor(to_numpy(z).argsort(2), z.device)  # NumPy sorts several times faster.
        z = z.gather(2, order)
        seen = torch.ones_like(z) if samples.missing is None else (~samples.missing[:, columns]).double()
        share = samples.weighted(seen).gather(2, order)
        share /= share.sum(2, keepdim=True).clamp(min=TINY)
        value = pad(z.diff() != 0, (1, 0)).cumsum(2)
        commonest = torch.zeros_like(share).scatter_add_(2, value, share).amax(2)
        deviation = (share * (z - (share * z).sum(2, keepdim=True)).square()).sum(2).sqrt()
        if self.background is not None:  # Gross errors must not count, nor an indicator's rare values pass for them.
            width = self.background[:, 1, columns]
            deviation = deviation.minimum(width)
            if self.near_constant_inputs is not None:
                deviation = torch.where(
                    pad(self.near_constant_inputs, (0, self.n_outputs))[:, columns], width, deviation
                )
        return (2 * commonest).clamp(max=1.0) * deviation

    def with_input_resolution(self) -> Self:
        return replace(self, input_resolution=self.resolution(slice(self.n_inputs)))

    def constants(self, set_index: Ints) -> Self:
        """The data sets `set_index`, for work that needs their units but not their rows."""
        return self if self.samples.n_sets == 1 else self.rows(slice(1)).sets(to_tensor(set_index, self.scale.device))

    def spread_rows(self, size: int) -> Ints:
        """Up to `size` of the rows that carry weight, spread evenly and in step with no period of the data."""
        weight = self.samples.weight
        counted = None if weight is None else np.flatnonzero(to_numpy(weight[0]))
        n_rows = self.samples.n_rows if counted is None else len(counted)
        if n_rows <= size:
            return np.arange(n_rows) if counted is None else counted
        # One row from each of `size` equal stretches, at a place given by the multiples of the golden ratio.
        edges = np.arange(size + 1) * n_rows // size
        rows = edges[:-1] + (np.arange(size) * (5**0.5 - 1) / 2 % 1 * np.diff(edges)).astype(int)
        return rows if counted is None else counted[rows]

    def with_samples(self, samples: Samples) -> Self:
        """Replicates of this one data set, in its units."""
        return self._map_constants(
            lambda value: value.expand(samples.n_sets, *value.shape[1:]),
            samples=samples.with_products(),
            start_weight=samples.weight,
        )

    def restore_inputs(self, inputs: Tensor) -> Tensor:
        """(B, N, Nd) inputs to the user's units, in place."""
        inputs.mul_(self.scale[:, None, : self.n_inputs])
        return inputs.add_(self.center[:, None, : self.n_inputs]) if self.intercept else inputs

    def log_jacobian(self, columns: slice = slice(None)) -> Floats:
        """(B,) what the log-likelihood of these columns in standard units exceeds the one in the user's units by."""
        samples = self.samples
        cells = samples.total_weight[:, None]
        if samples.missing is not None:
            cells = samples.weighted((~samples.missing).double()).sum(2)
        return to_numpy((cells * self.scale.log())[:, columns].sum(1))


def restricted(weight: Tensor | None, keep: Tensor, n_inputs: int) -> Tensor:
    """Zero the weight of the other rows, unless too few would be left to start from."""
    kept = keep.double() if weight is None else weight * keep
    enough = (kept > 0).sum(1, keepdim=True) >= min(20 * (n_inputs + 1), keep.shape[1] // 2 + 1)
    return torch.where(enough, kept, 1.0 if weight is None else weight)


def complete_rows(samples: Samples) -> Tensor | None:
    """The (B, N) weights of the rows without gaps."""
    if samples.missing is None:
        return samples.weight
    return restricted(samples.weight, ~samples.missing.any(1), samples.n_inputs)
