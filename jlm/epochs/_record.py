"""A record in the units in which its segments are found, and the way back to the user's."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jlm._checks import Floats, Ints
from jlm._tensors import to_numpy
from jlm.data import LEAST_WIDTH, StandardizedData
from jlm.epochs._costs import LEAST_VARIANCE, Rows
from jlm.epochs._regimes import Problem, Regimes
from jlm.models import GaussianInputs, JumpLinearModel, MarkovSwitching, Noise


@dataclass(frozen=True, eq=False)
class Record:
    """One data set. The user's terms are the inputs and then the intercept; here the exact ones come first."""

    data: StandardizedData

    @cached_property
    def _shape(self) -> Floats:
        return to_numpy(self.data.noise_shape[0])

    @cached_property
    def _units(self) -> Floats:
        """(P,) of the columns."""
        return to_numpy(self.data.scale[0]) * np.sqrt(np.where(self._shape > 0, self._shape, 1.0))

    @cached_property
    def order(self) -> Ints:
        """(T,) the user's number of each term."""
        is_noisy = np.append(self._shape[: self.data.n_inputs] > 0, False)[: self.data.n_terms]
        return np.argsort(is_noisy, kind="stable")

    @cached_property
    def _to_terms(self) -> Floats:
        """(T, Nd + 1) from [x; 1] to the terms."""
        n_inputs = self.data.n_inputs
        matrix, units = np.eye(n_inputs + 1), self._units[:n_inputs, None]
        matrix[:-1] = np.hstack([np.eye(n_inputs), -to_numpy(self.data.center[0, :n_inputs, None])]) / units
        return matrix[self.order]

    def problem(self, shared: list[int], own_noise: bool, is_known: bool, min_length: int) -> Problem:
        data, n_inputs = self.data, self.data.n_inputs
        z = to_numpy(data.samples.z[0]).T / np.append(self._units / to_numpy(data.scale[0]), 1.0)
        z = z[:, [*np.where(self.order == n_inputs, -1, self.order), *range(n_inputs, n_inputs + data.n_outputs)]]
        rows = Rows(z, data.n_terms - int(np.count_nonzero(self._shape[:n_inputs])), data.n_outputs)
        floor = LEAST_VARIANCE / self._shape[n_inputs:].min()
        if data.rounding_step is not None:  # Rounded values have that much noise, however often they repeat.
            floor = max(floor, np.mean(to_numpy(data.rounding_step[0]) ** 2 / 12 / self._shape[n_inputs:]))
        return Problem(
            rows, np.isin(self.order, shared), own_noise, 1.0 if is_known else None, float(floor), min_length
        )

    def maps(self, fit: Regimes) -> tuple[Floats, Floats]:
        """Θ (K, Ny, Nd) and the intercepts (K, Ny)."""
        n_inputs = self.data.n_inputs
        maps = self._units[n_inputs:, None] * fit.maps @ self._to_terms
        return maps[..., :-1], maps[..., -1] + to_numpy(self.data.center[0, n_inputs:])

    def covariance(self, fit: Regimes) -> Floats:
        """(K, Ny, Nd + 1, K, Ny, Nd + 1) of [Θ | b]."""
        cov, linear = (
            fit.covariance().reshape(fit.maps.shape * 2),
            self._units[self.data.n_inputs :, None, None] * self._to_terms,
        )
        return np.einsum("kitljs,ita,jsb->kialjb", cov, linear, linear, optimize=True)

    def inputs(self, fit: Regimes) -> Floats:
        """(N, Nd) the likeliest true inputs."""
        n_inputs = self.data.n_inputs
        terms = fit.true_terms[:, self.order.argsort()[:n_inputs]]
        return to_numpy(self.data.center[0, :n_inputs]) + terms * self._units[:n_inputs]

    def noise_variances(self, fit: Regimes) -> Floats:
        """(K or 1, P)."""
        return fit.variances[: None if fit.problem.own_noise else 1, None] * (self._shape > 0) * self._units**2

    def model(self, fit: Regimes) -> JumpLinearModel:
        """With a Gaussian for each regime's true inputs, and a chain that switches as often as the record does."""
        n_inputs, n_regimes, (coef, intercept) = self.data.n_inputs, len(fit.counts), self.maps(fit)
        places, units = self.order.argsort()[:n_inputs], self._units[:n_inputs]
        mean = np.array([fit.true_terms[own].mean(0) for own in fit.members])[:, places]
        cov = fit.signal_moments[:, places][..., places] / fit.counts[:, None, None] - mean[:, None] * mean[..., None]
        values, vectors = np.linalg.eigh(cov)
        least = LEAST_WIDTH**2 * np.maximum(values[:, -1:], LEAST_WIDTH**2)
        cov = vectors * np.maximum(values, least)[:, None] @ vectors.mT * units * units[:, None]
        moves = np.bincount(fit.labels[:-1] * n_regimes + fit.labels[1:], minlength=n_regimes**2).reshape(n_regimes, -1)
        moves = moves + np.diag(moves.sum(1) == 0)
        variances = self.noise_variances(fit).squeeze(0) if not fit.problem.own_noise else self.noise_variances(fit)
        return JumpLinearModel(
            coef,
            Noise(variances[..., :n_inputs] if n_inputs else 0.0, variances[..., n_inputs:]),
            intercept=intercept if self.data.intercept else None,
            input_model=GaussianInputs(to_numpy(self.data.center[0, :n_inputs]) + mean * units, cov),
            switching=MarkovSwitching(moves / moves.sum(1, keepdims=True), np.arange(n_regimes) == fit.labels[0]),
        )
