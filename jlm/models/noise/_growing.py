"""The power with which the noise grows, and its floor. See "Noise that grows with the signal" in docs/noise.md."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from jlm._limits import MAX_ERROR_COLUMNS, check_limit
from jlm._tensors import diagonal, divide, eye, to_tensor
from jlm.data import SignalSizes, StandardizedData
from jlm.models._growth import Growth
from jlm.models._options import Dimensions, Trait, needs_em
from jlm.models._parameters import Parameters
from jlm.models._part import EmptyBlock, Part
from jlm.models._statistics import LabelStatistics, Statistics

MAX_POWER = 3.0  # no instrument comes near it, and the variances of ordinary data would span more than float64 resolves
_FIRST_POWER = 1.0
# As shares of a column's typical size. A floor above that size would only trade off against the power.
_LEAST_FLOOR, _FIRST_FLOOR, _MOST_FLOOR = 1e-3, 0.3, 1.0
_LOWEST, _HIGHEST = (0.0, math.log(_LEAST_FLOOR)), (MAX_POWER, math.log(_MOST_FLOOR))
_LONGEST_STEP = 1.0  # in the power, and in the floor's logarithm
_COARSE = 0.25  # the share by which an input's deviation may change within one deviation of its typical value
_IDLE = 1e-9  # an information that no row adds to


def check_power(name: str, power: Any) -> float:
    if isinstance(power, bool) or not isinstance(power, Real) or not 0 <= float(power) <= MAX_POWER:
        raise ValueError(
            f"{name} must be a number from 0 to {MAX_POWER:g}, got {power!r}. 0 is constant noise, 0.5 that of counts, "
            "and 1 a constant percentage."
        )
    return float(power)


@dataclass(frozen=True, eq=False)
class GrowthPart(EmptyBlock, Part):
    """Noise that is the same at every true value."""

    name = "constant"

    @property
    def first_power(self) -> float:
        """That with which the data are standardised."""
        return 0.0

    @property
    def estimates_power(self) -> bool:
        return False

    def law(self, block: Tensor, data: StandardizedData) -> Tensor | None:
        """The (M, 1, 5, P) table of a `Growth`."""
        return None

    def adopted(self, parameters: Parameters, data: StandardizedData) -> Parameters:
        """These models with this part's law, and with the noise that they had at a typical row."""
        return parameters


@dataclass(frozen=True, eq=False)
class PowerPart(GrowthPart):
    """The power, and the logarithm of the floor's share of the typical size. Each is held unless it is free."""

    name = "power"
    power: float | None = None  # None if it is estimated
    known_floor: Any = None  # (P,) in the user's units
    has_floor: bool = False  # it is estimated, since a noisy column reaches zero

    def refusals(self) -> Mapping[Trait, str]:
        return {
            Trait.HARD_LABELS: needs_em("noise_power"),
            Trait.COMPLEX: "Noise that grows with the signal does not support complex data. Pass the rows' variances "
            "as error_cov instead.",
        }

    @property
    def first_power(self) -> float:
        return _FIRST_POWER if self.power is None else self.power

    @property
    def estimates_power(self) -> bool:
        return self.power is None

    def for_data(self, data: StandardizedData) -> Self:
        check_limit("The number of columns with noise_power", data.samples.n_columns, MAX_ERROR_COLUMNS, "Use fewer.")
        reaches_zero = bool((_sizes(data).reaches_zero * data.noise_shape).any())
        return replace(self, has_floor=reaches_zero and self.known_floor is None)

    def restore(self, data: StandardizedData, parameters: Parameters) -> StandardizedData:
        """The floors were shares of the sizes of the rows that were fitted."""
        if parameters.growth is None:
            return data
        theirs = Growth.of(parameters.growth[:, 0])
        if data.signal_sizes is None:  # A module, which has no rows.
            sizes = SignalSizes(theirs.unit, theirs.unit, theirs.floor, torch.zeros_like(theirs.unit))
        else:
            share = self._shares(self.encode(parameters, data)[:, 0, 1:], data)
            sizes = _sizes(data)._replace(floor=theirs.floor / share)
        return replace(data, signal_sizes=sizes.table)

    @property
    def shape(self) -> tuple[int, ...]:
        return 1, 2

    def free(self) -> np.ndarray:
        return np.array([[self.estimates_power, self.has_floor]])

    def interior(self, block: np.ndarray) -> np.ndarray:
        inside = (block > np.add(_LOWEST, 1e-6)) & (block < np.subtract(_HIGHEST, 1e-6))
        return self.free() & inside & (block[0, 0] > 1e-6)  # Without a power the floor has no effect.

    def _within(self, values: Tensor) -> Tensor:
        return values.clamp(values.new_tensor(_LOWEST), values.new_tensor(_HIGHEST))

    def _shares(self, log_share: Tensor, data: StandardizedData) -> Tensor:
        """(M, P) the factors on the data's floors."""
        return (log_share * _sizes(data).reaches_zero * self.has_floor).exp()

    def law(self, block: Tensor, data: StandardizedData) -> Tensor:
        sizes, (power, log_share) = _sizes(data), self._within(block[:, 0]).split(1, 1)
        floor = sizes.floor * self._shares(log_share, data)
        if self.known_floor is not None:
            floor = to_tensor(self.known_floor, block.device) / data.scale
        power = power if self.power is None else torch.full_like(power, self.power)
        offset = 2 * self.first_power * (sizes.unit / sizes.typical).log()
        return Growth(power, -data.center / data.scale, floor, sizes.unit, offset).table[:, None]

    def adopted(self, parameters: Parameters, data: StandardizedData) -> Parameters:
        return parameters.with_growth(self.law(self.encode(parameters, data), data), _sizes(data).typical)

    def initial(self, labelled: LabelStatistics) -> Tensor:
        return labelled.counts.new_tensor([self.first_power, math.log(_FIRST_FLOOR)]).expand(len(labelled.counts), 1, 2)

    def encode(self, parameters: Parameters, data: StandardizedData) -> Tensor:
        block = parameters.coef.new_tensor([self.power or 0.0, math.log(_FIRST_FLOOR)]).repeat(len(parameters.coef), 1)
        if parameters.growth is not None:
            theirs, sizes = Growth.of(parameters.growth[:, 0]), _sizes(data)
            if self.estimates_power:
                block[:, 0] = theirs.power[:, 0]
            if self.has_floor:
                block[:, 1] = (theirs.floor / sizes.floor * sizes.reaches_zero * (data.noise_shape > 0)).amax(1).log()
        return self._within(block)[:, None]

    def m_step(self, block: Tensor, statistics: Statistics) -> Tensor:
        """A scoring step in those of the two that are free, and not pressed against a bound."""
        assert statistics.scores.growth is not None
        now, sums = self._within(block[:, 0]), statistics.scores.growth.sum(1)
        gradient, information = sums[:, 0], sums[:, 1:]
        is_pressed = (self._within(now + gradient.sign() * 1e-9) - now).abs() < 1e-10
        moves = to_tensor(self.free(), now.device) & ~is_pressed
        information = information * moves[:, None] * moves[..., None]
        ridge = _IDLE * (1 + diagonal(information))[..., None] * eye(2, now)
        step = divide((gradient * moves)[:, None], information + ridge)[:, 0]
        # A step that a bound or its length cuts short need not lead uphill, but each one's own does.
        is_cut = ((self._within(now + step) != now + step) | (step.abs() > _LONGEST_STEP)).any(1, keepdim=True)
        own = (gradient * moves / diagonal(information + ridge)).clamp(-_LONGEST_STEP, _LONGEST_STEP)
        return self._within(now + own.where(is_cut, step))[:, None]

    def cautions(self, parameters: Parameters) -> Iterator[str]:
        assert parameters.growth is not None
        growth = Growth.of(parameters.growth)
        errors = ((parameters.noise_var * growth.offset.exp()).sqrt() / growth.unit)[..., : self.dims.n_inputs]
        if self.estimates_power and growth.power.max() > MAX_POWER - 1e-6:
            yield (
                f"noise_power ended at its limit, {MAX_POWER:g}, so the noise follows no power of the signal from "
                "zero. Subtract each column's baseline, or pass the rows' variances as error_cov."
            )
        elif (growth.power.max() * errors > _COARSE).any():
            yield (
                f"The inputs' errors are about {errors.max():.0%} of their typical values. That is too large for "
                "noise_power's approximation, so Θ may be biased. Fit the logarithms of X and Y, or pass the rows' "
                "variances as error_cov."
            )


def growth_part(dims: Dimensions, option: Any, noise: Any) -> GrowthPart:
    """For the `noise_power` that was asked for, beside a `noise` that may be known and have a power of its own."""
    is_auto = isinstance(option, str) and option == "auto"
    power = None if is_auto else check_power('noise_power, if not "auto",', option)
    if not hasattr(noise, "power"):
        return GrowthPart(dims) if power == 0 else PowerPart(dims, power)
    if is_auto or (power and noise.power not in (0, power)):
        raise ValueError(
            f"The variances of a known Noise hold for one power, so noise_power cannot be {option!r}. Give the Noise "
            'its power, or estimate both with noise="shared".'
        )
    power = power or noise.power
    return PowerPart(dims, power, noise._floors(*dims[1:])) if power else GrowthPart(dims)


def _sizes(data: StandardizedData) -> SignalSizes:
    assert data.signal_sizes is not None
    return SignalSizes.of(data.signal_sizes)
