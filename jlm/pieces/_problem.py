"""A piecewise problem and its parameters, in standard units, and the way back to the user's."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from jlm._checks import Floats, Ints
from jlm._tensors import CPU, to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.epochs import LEAST_VARIANCE
from jlm.models import (
    BorderLaw,
    Constraints,
    JumpLinearModel,
    MixtureInputs,
    OutlierLaw,
    Parameters,
    RegionLaw,
    TailLaw,
    ThresholdLaw,
)
from jlm.pieces._density import deconvolved, measured_densities, one_gaussian

_FEWEST_PRICED_ROWS = 200  # on fewer, BIC's price falls faster than the best border's gain by chance
_RACE_DENSITIES = 3  # of the ever finer ones, so up to four components


class Pieces(NamedTuple):
    maps: Floats  # (K, Ny, T) [Θ | b]
    level: Floats  # (K,) on the noise's shape
    border: Floats  # (K - 1,) thresholds, or the (K, F) coefficients of regions


@dataclass(frozen=True, eq=False)
class Problem:
    """One data set. If the input that is split is exact, its rows ascend in that input."""

    data: StandardizedData
    split_on: int | None  # None for regions
    quadratic: bool
    joined: bool
    own_noise: bool
    known_level: float | None
    constraints: Constraints | None
    center: Floats  # (Nd,) about which regions are described
    measured: tuple[MixtureInputs, ...] = ()  # ever finer densities of x; none if every input that decides is exact
    true_inputs: MixtureInputs | None = None  # that of d, where a fitted model has settled it

    @cached_property
    def z(self) -> Floats:
        """(P + 1, N) inputs, outputs and ones."""
        return to_numpy(self.data.samples.z[0])

    @property
    def x(self) -> Floats:
        return self.z[: self.data.n_inputs]

    @property
    def n_rows(self) -> int:
        return self.z.shape[1]

    @cached_property
    def shape(self) -> Floats:
        """(P,) the noise's variances at level 1."""
        return to_numpy(self.data.noise_shape[0])

    @cached_property
    def errors(self) -> Floats | None:
        """(N, P, P)."""
        return None if (errors := self.data.samples.errors) is None else to_numpy(errors[0].movedim(2, 0))

    def input_noise(self, level: float) -> Floats:
        """(Nd,) the variances in a typical row."""
        bars = 0.0 if (typical := self.data.typical_errors) is None else to_numpy(typical[0])
        return (level * self.shape + bars)[: self.data.n_inputs]

    @property
    def level_of_errors(self) -> float:
        """That at which the outputs' noise would equal their typical error bars."""
        bars, outputs = self.data.typical_errors, slice(self.data.n_inputs, None)
        return 0.0 if bars is None else float(np.mean(to_numpy(bars[0])[outputs] / self.shape[outputs]))

    @cached_property
    def has_noisy_inputs(self) -> bool:
        return self.data.has_noisy_inputs

    @cached_property
    def is_sharp(self) -> bool:
        """The measured inputs say on which side of a border each row lies."""
        return not self.input_noise(1.0)[slice(None) if self.split_on is None else self.split_on].any()

    @property
    def is_sorted(self) -> bool:
        return self.split_on is not None and self.is_sharp

    @cached_property
    def floor(self) -> float:
        """Under the level. Rounded outputs have the noise of their rounding, however often they repeat."""
        of_outputs, step = self.shape[self.data.n_inputs :], self.data.rounding_step
        rounding = 0.0 if step is None or self.errors is not None else np.mean(to_numpy(step) ** 2 / 12 / of_outputs)
        return float(max(LEAST_VARIANCE / of_outputs.min(), rounding))

    def prepared(self) -> Self:
        """Sorted, or with the density of its inputs."""
        if self.is_sorted:
            return self.rows(np.argsort(self.x[self.split_on], kind="stable"))
        return self if self.is_sharp or self.true_inputs else replace(self, measured=measured_densities(self.x.T))

    def rows(self, index: Ints) -> Self:
        return replace(self, data=self.data.rows(to_tensor(index)))

    def with_fewer_components(self) -> Self:
        return replace(self, measured=self.measured[:_RACE_DENSITIES])

    def subsample(self, size: int) -> Self:
        return self if self.n_rows <= size else self.rows(self.data.spread_rows(size))

    # What a piece may be

    def design(self, n_regimes: int) -> Floats | None:
        """(K, Ny · T, F) from the free parameters to the maps, or None if all are free."""
        if n_regimes not in self._designs:
            own, size = self.constraints, self.data.n_outputs * self.data.n_terms
            if own is not None:
                self._designs[n_regimes] = to_numpy(own.with_regimes(n_regimes).design(self.data.coef_units)[0])
            else:
                self._designs[n_regimes] = (
                    np.eye(n_regimes * size).reshape(n_regimes, size, -1) if self.joined else None
                )
        return self._designs[n_regimes]

    @cached_property
    def _designs(self) -> dict[int, Floats | None]:
        return {}

    @cached_property
    def own_terms(self) -> np.ndarray:
        """(T,) those in which some piece has a coefficient to itself."""
        if self.constraints is None:
            return np.ones(self.data.n_terms, dtype=bool)
        owner = self.constraints.owner if self.constraints.prototype is None else self.constraints.prototype
        return (owner != owner[0]).any((0, 1))

    @property
    def min_rows(self) -> int:
        """In a piece. One with a noise of its own could otherwise shrink that onto a few rows."""
        return (int(self.own_terms.sum()) + 1) * (3 if self.own_noise else 1)

    @property
    def min_values(self) -> int:
        """The distinct values of the split input, or of x, that a piece needs."""
        return 1 + int(
            self.split_on is not None and self.own_terms[self.split_on] and self.data.intercept and self.own_terms[-1]
        )

    def n_parameters(self, n_regimes: int) -> int:
        design = self.design(n_regimes)
        of_maps = n_regimes * self.data.n_outputs * self.data.n_terms if design is None else design.shape[2]
        return of_maps + (self.known_level is None) + (n_regimes - 1) * self._besides_maps

    @property
    def _besides_maps(self) -> int:
        """The parameters that each further piece brings for its border and its noise."""
        n_inputs = self.data.n_inputs
        of_border = 1 if self.split_on is not None else n_inputs + self.quadratic * math.comb(n_inputs + 1, 2)
        return of_border + self.own_noise - self.joined * self.data.n_outputs

    def price(self, n_regimes: int) -> float:
        """In log-likelihood: BIC's, allowing for the rows that the parameters use up."""
        size, cells = self.n_parameters(n_regimes), self.n_rows * self.data.n_outputs
        return size * math.log(max(self.n_rows, _FEWEST_PRICED_ROWS)) / 2 * cells / max(cells - size, 1)

    def price_of_piece(self, n_regimes: int) -> float:
        """Of the last of so many."""
        size = self._besides_maps + self.own_terms.sum() * self.data.n_outputs
        return self.price(n_regimes) * size / self.n_parameters(n_regimes)

    # As a model

    def law(self, borders: Any) -> BorderLaw:
        """Of a batch of borders."""
        coef = torch.as_tensor(borders)
        return RegionLaw(coef, to_tensor(self.center)) if self.split_on is None else ThresholdLaw(coef, self.split_on)

    def parameters(self, pieces: Pieces) -> Parameters:
        maps, n_inputs = to_tensor(pieces.maps)[None], self.data.n_inputs
        measured = self.measured[-1] if self.measured else one_gaussian(self.x.T)
        density = self.true_inputs or deconvolved(measured, self.input_noise(pieces.level.mean()))
        return Parameters(
            maps[..., :n_inputs],
            maps[..., n_inputs:] if self.data.intercept else None,
            to_tensor(pieces.level[: None if self.own_noise else 1, None] * self.shape)[None],
            None,
            TailLaw(),
            density._law(len(pieces.maps), CPU),
            self.law(pieces.border[None]),
            OutlierLaw(),
            self.data.typical_errors,
        )

    def model(self, pieces: Pieces) -> JumpLinearModel:
        return JumpLinearModel._from_parameters(self.parameters(pieces).in_user_units(self.data), 0)

    def with_model(self, model: JumpLinearModel) -> tuple[Self, Pieces]:
        """The inverse of `model`."""
        parameters, n_inputs = model._parameters().in_standard_units(self.data), self.data.n_inputs
        sides = [side[0] for side in (parameters.coef, parameters.intercept) if side is not None]
        level = to_numpy(parameters.noise_var[0, :, n_inputs]) / self.shape[n_inputs] * np.ones(model.n_regimes)
        law: Any = parameters.switching
        level = level if self.known_level is None else np.full_like(level, self.known_level)
        center = to_numpy(law.center) if self.split_on is None else self.center
        problem = replace(self, center=center, true_inputs=parameters.inputs.public(0)).prepared()
        return problem, Pieces(to_numpy(torch.cat(sides, 2)), level, to_numpy(law.coef[0]))
