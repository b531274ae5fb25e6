"""Errors that allow for a noise ratio that nobody stated. See "An unstated noise ratio" in docs/forms.md."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from jlm._checks import Floats
from jlm.uncertainty._errors import Intervals, StandardErrors


def _extremes(shifts: Floats) -> Floats:
    """(..., 2) the lowest and the highest of (S, ...) shifts and of none."""
    return np.stack([shifts.min(0, initial=0.0), shifts.max(0, initial=0.0)], -1)


def intervals_over_ratios(intervals: Intervals, shifts: Floats) -> Intervals:
    """The union of those that the (S, K, Ny, Nd + 1) shifts of [Θ | b] lead to."""
    ends = _extremes(shifts)
    return Intervals(intervals.coef + ends[:, :, :-1], intervals.intercept + ends[:, :, -1], intervals.level)


def band_over_ratios(band: Floats, shifts: Floats, points: Floats) -> Floats:
    """Likewise for an (n, K, Ny, 2) band at the (n, Nd) points."""
    return band + _extremes(np.einsum("na,skia->snki", np.column_stack([points, np.ones(len(points))]), shifts))


@dataclass(frozen=True, eq=False)
class ErrorsOverRatios(StandardErrors):
    """The deviations of Θ and b include that of a value spread evenly over the range of the plausible ratios."""

    given_ratio: StandardErrors = field(kw_only=True, repr=False)  # from the sampling alone
    shifts: Floats = field(kw_only=True, repr=False)

    @classmethod
    def of(cls, given: StandardErrors, shifts: Floats) -> Self:
        assert given.cov is not None
        sampling = np.dstack([given.coef, given.intercept])
        shifts = shifts * (sampling > 0)  # What a constraint fixes stays fixed.
        low, high = np.moveaxis(_extremes(shifts), -1, 0)
        spread = np.copysign(np.sqrt((low**2 + low * high + high**2) / 3), low + high)
        total, of_coef = np.hypot(sampling, spread), spread[..., :-1].ravel()
        widened: dict[str, Any] = {
            "coef": total[..., :-1],
            "intercept": total[..., -1],
            "cov": given.cov + np.outer(spread, spread),
            "coef_cov": given.coef_cov + np.outer(of_coef, of_coef),
        }
        return cls(**vars(given) | widened, given_ratio=given, shifts=shifts)

    def _band(
        self, coef: Floats, intercept: Floats, points: Floats, level: float, regimes: Any = slice(None)
    ) -> Floats:
        band = self.given_ratio._band(coef, intercept, points, level, regimes)
        return band_over_ratios(band, self.shifts[:, regimes], points)

    def _intervals(self, coef: Floats, intercept: Floats, level: float) -> Intervals:
        return intervals_over_ratios(self.given_ratio._intervals(coef, intercept, level), self.shifts)
