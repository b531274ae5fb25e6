"""Standard errors and intervals, as users get them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from jlm._checks import Floats


@dataclass(frozen=True, eq=False)
class StandardErrors:
    """Deviations of the estimates. One that the data do not identify is inf, and named in `unidentified`."""

    coef: Floats  # (K, Ny, Nd)
    intercept: Floats  # (K, Ny), zeros if none were fitted
    input_var: Floats  # (1 or K, Nd)
    output_var: Floats  # (1 or K, Ny)
    switching: Floats | None  # of the weights (K,) or the transitions (K, K); None for a gate
    coef_cov: Floats  # (K·Ny·Nd, K·Ny·Nd), for `coef_.ravel()`
    coef_bias: Floats  # zeros, unless input_model="shared" was asked for and the regimes' inputs plainly differ
    intercept_bias: Floats
    method: str
    unidentified: tuple[str, ...]
    output_corr: Floats | None = None  # (1 or K, Ny, Ny), where the outputs' noise is correlated
    dof: Floats | None = None  # (1,), under Student-t tails
    # For each regime's intervals: the degrees of freedom of its noise, inf if that is known, and the factor by which
    # maximum likelihood understates its variance.
    residual_dof: Floats | None = None  # (K,)
    variance_factor: Floats | None = None  # (K,)
    # (K·Ny·(Nd + 1), K·Ny·(Nd + 1)) of the slopes and intercepts together: np.dstack([coef_, intercept_]).ravel().
    cov: Floats | None = None
    noise_power: Floats | None = None  # (1,), where it was estimated; 0 if it ended on a bound

    @staticmethod
    def _unidentified(errors: dict[str, Any]) -> tuple[str, ...]:
        given = {name: error for name, error in errors.items() if error is not None}
        return tuple(f"{name}{index.tolist()}" for name, own in given.items() for index in np.argwhere(np.isinf(own)))

    def _reach(self, level: float) -> Floats:
        """(K,) an interval's half-width, in standard errors."""
        dof = np.full(len(self.coef), np.inf) if self.residual_dof is None else self.residual_dof
        return stdtrit(dof, (1 + level) / 2) * np.sqrt(1.0 if self.variance_factor is None else self.variance_factor)

    def _band(
        self, coef: Floats, intercept: Floats, points: Floats, level: float, regimes: Any = slice(None)
    ) -> Floats:
        """(n, K, Ny, 2), or only for some `regimes`."""
        assert self.cov is not None
        maps = np.dstack([coef - self.coef_bias, intercept - self.intercept_bias])
        terms = np.column_stack([points, np.ones(len(points))])
        own = np.einsum("kiakib->kiab", self.cov.reshape(maps.shape * 2))[regimes]
        variances = np.einsum("na,kiab,nb->nki", terms, np.where(np.isinf(own), 0.0, own), terms)
        variances[np.einsum("na,kiaa->nki", terms != 0, np.isinf(own))] = np.inf
        reach = self._reach(level)[regimes, None] * np.sqrt(np.abs(variances))
        return np.einsum("na,kia->nki", terms, maps[regimes])[..., None] + reach[..., None] * [-1, 1]

    def _intervals(self, coef: Floats, intercept: Floats, level: float) -> "Intervals":
        reach = self._reach(level)
        pairs = ((coef - self.coef_bias, self.coef), (intercept - self.intercept_bias, self.intercept))
        coef, intercept = (center[..., None] + (reach * error.T).T[..., None] * [-1, 1] for center, error in pairs)
        return Intervals(coef, intercept, level)


@dataclass(frozen=True, eq=False)
class Intervals:
    """Confidence intervals; the last axis holds the lower and the upper end."""

    coef: Floats  # (K, Ny, Nd, 2)
    intercept: Floats  # (K, Ny, 2)
    level: float
