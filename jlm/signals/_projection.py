"""Given the labels: the nearest signals that obey a system, and the system that is nearest. All of it is exact.

The residuals r = y - Θx of neighbouring rows share their noise, so their covariance C is banded. The squared
distance of the measured signals from those that obey Θ is rᵀC⁻¹r, and joint maximum likelihood minimises that.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky_banded
from scipy.linalg.lapack import dtbtrs

from jlm._checks import Floats, Ints
from jlm.models import NOISE_FLOOR
from jlm.signals._curvature import Curvature, step_lengths
from jlm.signals._record import Record
from jlm.signals._structure import delayed

# A share of C's diagonal. Where an unstable regime hands over to a stable one, C is singular to rounding without it.
RIDGE = 1e-12
# One standard error may change the residuals' noise by this share of itself. Beyond it the cost is far from a
# parabola within an interval: for one noisy input, that is an error of a fifth of a radian in the line's angle.
_LINEAR_RANGE = 0.2


def lower_band(blocks: list[Floats]) -> Floats:
    """LAPACK's storage of the matrix whose block at row n + lag and column n is `blocks[lag][n]`, each (N, Ny, Ny)."""
    n_samples, size, _ = blocks[0].shape
    band = np.zeros((n_samples, size, len(blocks) * size))
    for lag, block in enumerate(blocks):
        for column in range(size):
            top = 0 if lag else column
            band[:, column, lag * size + top - column : (lag + 1) * size - column] = block[:, top:, column]
    return band.reshape(n_samples * size, -1).T


class Projection:
    """Of a record onto the system `coef` (K, Ny, q). Rows whose label (N,) is -1 constrain nothing."""

    def __init__(self, record: Record, coef: Floats, labels: Ints) -> None:
        self.record, self.coef, self.labels = record, coef, np.where(record.is_row, labels, -1)
        self._members = self.labels == np.arange(len(coef))[:, None]  # (K, N)
        self._noise_taps = record.structure.taps(coef) * record.noise_mask
        self._root = cholesky_banded(self._covariance(), overwrite_ab=True, lower=True, check_finite=False)
        residuals = record.z[record.structure.outputs] - coef @ record.regressors
        self.innovations = self.whitened(np.einsum("kin,kn->ni", residuals, self._members))  # (N, Ny)
        self.cost = float(np.vdot(self.innovations, self.innovations))

    def _covariance(self) -> Floats:
        taps, n_lags = self._noise_taps, self.record.noise_depth + 1
        codes, blocks = self.labels % len(taps), []
        for lag in range(n_lags):
            table = np.einsum("aild,bjld->abij", taps[:, :, lag:], taps[:, :, : taps.shape[2] - lag])
            table[-1, -1] = np.eye(taps.shape[1]) * (lag == 0)
            blocks.append(table.reshape(-1, *table.shape[2:]).take(delayed(codes, -lag) * len(taps) + codes, 0))
        band = lower_band(blocks)
        band[0] *= 1 + RIDGE
        return band

    def whitened(self, values: Floats, trans: str = "N") -> Floats:
        """L⁻¹ times each (N, Ny) array of `values`, for C = L Lᵀ."""
        columns = values.reshape(-1, self._root.shape[1]).T
        return dtbtrs(self._root, columns, uplo="L", trans=trans)[0].T.reshape(values.shape)

    @property
    def counts(self) -> Ints:
        return self._members.sum(1)

    @property
    def variance(self) -> float:
        return max(self.cost / (self.counts.sum() * self.coef.shape[1]), NOISE_FLOOR)

    @cached_property
    def _multipliers(self) -> Floats:
        """(K, Ny, N) C⁻¹r, in the place of each row's regime."""
        return self.whitened(self.innovations, "T").T * self._members[:, None]

    @cached_property
    def _noise(self) -> Floats:
        """(channels, N) the least noise that explains the residuals."""
        by_lag = np.tensordot(self._noise_taps[:-1], self._multipliers, ((0, 1), (0, 1)))
        return np.sum([delayed(own, -lag) for lag, own in enumerate(by_lag)], 0)

    @property
    def signals(self) -> Floats:
        """(channels, N) the true signals. Noise in the equation is part of them."""
        signals, structure = self.record.z - self._noise, self.record.structure
        if structure.noise_at == "equation":
            signals[structure.outputs] = self.record.z[structure.outputs]
        return signals

    def last_covariance(self, length: int) -> Floats:
        """Of the errors in the last samples of `signals`, latest first, as (length · channels)², at unit noise."""
        record, n_samples = self.record, len(self.labels)
        reach = np.zeros((length, len(record.z), n_samples, self.coef.shape[1]))  # of each error, on the residuals
        for age in range(length):
            for lag in range(age + 1):
                reach[age, :, lag - age - 1] = self._noise_taps[self.labels[lag - age - 1], :, lag].T
        revealed = self.whitened(reach).reshape(length * len(record.z), -1)
        is_error = np.tile(record.noise_mask[-1], length)
        return (np.eye(len(is_error)) - revealed @ revealed.T) * np.outer(is_error, is_error)

    @cached_property
    def _design(self) -> Floats:
        """(p, N, Ny) the derivatives of the fitted outputs, at the true signals."""
        terms = self._members[:, None] * self.record.terms_of(self.signals)
        return np.einsum("kan,ij->kianj", terms, np.eye(self.coef.shape[1])).reshape(-1, *self.innovations.shape)

    @cached_property
    def white_design(self) -> Floats:
        return self.whitened(self._design)

    @property
    def gradient(self) -> Floats:
        """(p,) of half the cost."""
        return -self.white_design.reshape(self.coef.size, -1) @ self.innovations.ravel()

    @cached_property
    def _pulls(self) -> Floats:
        """(p, N) how each coefficient moves the noise of its own channel, at fixed multipliers."""
        lags, channels = self.record.structure.terms
        pulls = np.stack([delayed(self._multipliers, -lag) for lag in lags], 2)
        return (pulls * self.record.noise_mask[lags, channels, None]).reshape(self.coef.size, -1)

    @cached_property
    def noise_gram(self) -> Floats:
        """(p, p) of the whitened regressors' noise."""
        channels = np.resize(self.record.structure.terms[1], self.coef.size)
        return self._pulls @ self._pulls.T * (channels[:, None] == channels)

    @cached_property
    def curvature(self) -> Curvature:
        record, size = self.record, self.coef.size
        white, moved = self.white_design.reshape(size, -1), self._design.copy()
        channels = np.resize(record.structure.terms[1], size)
        for lag in range(record.noise_depth + 1):
            taps = self._noise_taps[:, :, lag, channels].transpose(2, 0, 1).take(self.labels, 1)
            moved -= taps * delayed(self._pulls, lag)[..., None]
        moved = self.whitened(moved).reshape(size, -1)
        return Curvature(moved @ moved.T - self.noise_gram, white @ white.T)

    @cached_property
    def undetermined(self) -> np.ndarray:
        """(K,) the regimes in which some combination of the coefficients has too little signal behind it."""
        flags, size = [], self.coef[0].size
        for k, count in enumerate(self.counts):
            own = np.s_[k * size : (k + 1) * size, k * size : (k + 1) * size]
            shares, basis = Curvature(*(matrix[own] for matrix in self.curvature)).directions()
            if len(shares) < size or shares.min() <= 0 or count <= self.coef.shape[2]:
                flags.append(True)
                continue
            root = basis / shares  # of the covariance, at unit noise
            flags.append(np.linalg.eigvalsh(root.T @ self.noise_gram[own] @ root)[-1] > _LINEAR_RANGE**2 * count)
        return np.array(flags)


class LabelledFit(NamedTuple):
    projection: Projection
    converged: bool
    n_iter: int


def _row_by_row(record: Record, labels: Ints, n_regimes: int) -> Floats:
    """(2, K, Ny, q) least squares and total least squares, which ignore what the rows share."""
    structure, starts = record.structure, []
    noise = np.diag(record.noise_mask[structure.terms])
    for k in range(n_regimes):
        own = record.is_row & (labels == k)
        x, y = record.regressors.compress(own, 1), record.z[structure.outputs].compress(own, 1)
        moments, products = x @ x.T, y @ x.T
        plain = Curvature(moments, moments).solve(products.T, 1.0).T
        coef = plain
        for _ in range(3):  # Inverse iteration, with the noise that the last fit left.
            gain = np.eye(len(y)) + coef @ noise @ coef.T
            residuals = y - coef @ x
            level = np.trace(np.linalg.pinv(gain, hermitian=True) @ residuals @ residuals.T) / len(y)
            coef = Curvature(moments - level * noise, moments).solve(products.T, 0.01).T
        starts.append((plain, coef))
    return np.array(starts).swapaxes(0, 1)


def _newton(best: Projection, max_iter: int, tol: float) -> LabelledFit:
    record, labels = best.record, best.labels
    for n_iter in range(1, max_iter + 1):
        gradient = best.gradient
        step = -best.curvature.solve(gradient, 0.1 / np.sqrt(best.counts.sum()))
        if -gradient @ step / 2 < tol * best.variance:
            return LabelledFit(best, True, n_iter)
        trials = (Projection(record, best.coef + t * step.reshape(best.coef.shape), labels) for t in step_lengths())
        if (better := next((found for found in trials if found.cost < best.cost), None)) is None:
            return LabelledFit(best, False, n_iter)
        best = better
    return LabelledFit(best, False, max_iter)


def fit_labelled(record: Record, labels: Ints, n_regimes: int, max_iter: int, tol: float) -> LabelledFit:
    """Newton's method from the better start, until a step would gain less than `tol` in the log-likelihood.

    Under weak excitation a start can slide to a regime that ignores y. Then the other is run too.
    """
    starts = (Projection(record, coef, labels) for coef in _row_by_row(record, labels, n_regimes))
    first, second = sorted(starts, key=lambda start: start.cost)
    fits = [_newton(first, max_iter, tol)]
    if fits[0].projection.undetermined.any():
        fits.append(_newton(second, max_iter, tol))
    return min(fits, key=lambda fit: fit.projection.cost)
