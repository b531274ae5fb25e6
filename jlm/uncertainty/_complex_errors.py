"""The standard errors of a complex fit, from those of its real form."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from jlm._checks import Floats
from jlm._complex import Numbers, from_parts, from_real_form, from_real_maps, real_form, real_maps, total_variances
from jlm.uncertainty._errors import Intervals, StandardErrors


def _hermitian(cov: Floats, real: np.ndarray, imaginary: np.ndarray) -> Numbers:
    """E[z zᴴ], for the z whose parts have these places in `cov`."""
    a, b = real.ravel(), imaginary.ravel()
    finite = np.where(np.isinf(cov), 0.0, cov)
    return from_parts(cov[np.ix_(a, a)] + cov[np.ix_(b, b)], finite[np.ix_(b, a)] - finite[np.ix_(a, b)])


def _by_parts(ends: Floats, axis: int) -> Numbers:
    """Intervals of a real form, whose parts alternate along `axis`."""
    return np.moveaxis(from_real_form(np.moveaxis(ends, axis, -1)), -1, axis)


@dataclass(frozen=True, eq=False)
class ComplexErrors(StandardErrors):
    """A deviation is the root of E|error|², and an interval's ends hold one for each part."""

    of_real_form: StandardErrors = field(kw_only=True, repr=False)

    @classmethod
    def of(cls, real: StandardErrors) -> Self:
        assert real.cov is not None
        n_regimes, height, width = real.coef.shape
        # An even column of [Θ | b] holds a coefficient's real part above its imaginary part.
        places = np.arange(len(real.cov)).reshape(n_regimes, height, width + 1)[..., ::2]
        cov = _hermitian(real.cov, places[:, ::2], places[:, 1::2])
        deviations = np.sqrt(np.abs(cov.diagonal().real)).reshape(places[:, ::2].shape)
        errors = {
            "coef": deviations[..., :-1],
            "intercept": deviations[..., -1],
            "input_var": total_variances(real.input_var),  # Both parts have one variance, so their errors add up.
            "output_var": total_variances(real.output_var),
        }
        return cls(
            **errors,
            switching=real.switching,
            coef_cov=_hermitian(real.cov, places[:, ::2, :-1], places[:, 1::2, :-1]),
            coef_bias=from_real_maps(real.coef_bias),
            intercept_bias=from_real_form(real.intercept_bias),
            method=real.method,
            unidentified=cls._unidentified(errors | {"dof": real.dof, "switching": real.switching}),
            output_corr=None if real.output_corr is None else real.output_corr[..., ::2, ::2],
            dof=real.dof,
            residual_dof=real.residual_dof,
            variance_factor=real.variance_factor,
            cov=cov,
            of_real_form=real,
        )

    def _band(
        self, coef: Numbers, intercept: Numbers, points: Numbers, level: float, regimes: Any = slice(None)
    ) -> Numbers:
        maps = real_maps(coef), real_form(intercept)
        return _by_parts(self.of_real_form._band(*maps, real_form(points), level, regimes), 2)

    def _intervals(self, coef: Numbers, intercept: Numbers, level: float) -> Intervals:
        ends = self.of_real_form._intervals(real_maps(coef), real_form(intercept), level)
        return Intervals(_by_parts(ends.coef[:, :, ::2], 1), _by_parts(ends.intercept, 1), level)
