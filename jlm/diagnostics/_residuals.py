"""Residuals that are standard normal, and independent of the true inputs, when the model holds."""

import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import chdtri, fdtrc

from jlm._checks import Floats, Ints
from jlm._tensors import TINY, join, to_numpy, to_tensor
from jlm.data import StandardizedData, are_centred, few_valued, stretches
from jlm.models import Parameters, row_noise, spans

_SEED_ROWS = 1_024
_SPARE_ROWS = 3  # beyond its coefficients: a regime with fewer has no residuals to speak of
_MOST_CROSSED_INPUTS = 5  # past this the curved terms have no cross products
_ROUNDING = 1e-6  # of the modelled variance: such residuals are those of exact data, and their pattern means nothing


def _generator(data: StandardizedData, stream: int) -> np.random.Generator:
    """Seeded by the ranks of an output, so that the same data give the same draws, in any units.

    One seed for all would put the same unlucky draw on the same row in every trial of a study.
    """
    ranks = to_numpy(data.samples.z[0, -2, :_SEED_ROWS]).argsort(kind="stable")
    return np.random.default_rng([zlib.crc32(ranks.astype("<i4").tobytes()), stream, _SEED_ROWS])


def drawn_labels(parameters: Parameters, data: StandardizedData) -> Ints:
    """(N,) one draw from the labels' posterior; -1 is a gross error.

    Likeliest labels cut off the residuals where regimes overlap. Drawn ones are distributed as the true ones are.
    """
    samples, law, pieces, done = data.samples, parameters.switching, [], 0
    uniform = to_tensor(_generator(data, 0).random((2, samples.n_rows)), samples.z.device)
    if samples.groups is not None:
        uniform[0] = uniform[0, samples.grouping[0]]
    for span in spans(parameters, samples, standardized=True):
        regime, gross = uniform[:, done : (done := done + span.rows.n_rows)]
        labels = law.draw(span.log_emission, span.rows, regime)
        if span.inlier is not None:
            labels = labels.where(gross < span.inlier.gather(1, labels[:, None])[:, 0], -1)
        pieces.append(labels)
    return to_numpy(join(pieces, 1)[0])


class Regression(NamedTuple):
    """Of a regime's residuals on its inputs, then a constant, then squares, products and cubes of the inputs."""

    basis: Floats  # (n, terms) orthonormal, in that order
    explained: Floats  # (terms, Ny) sums of squares
    left: Floats  # (Ny,) the sums of squares that remain
    studentized: Floats  # (n, Ny) what remains, with the variance of the errors in every row


@dataclass(frozen=True, eq=False)
class RegimeResiduals:
    regime: int
    rows: Ints  # (n,) places in the data
    values: Floats  # (n, Ny) y - Θx - b, whitened
    inputs: Floats  # (n, Nd) x projected onto the regime's subspace
    sizes: Floats  # (n, Ny) they grow as the residuals' variances would, if all noise were a share of the true values

    @cached_property
    def regression(self) -> Regression:
        (n_rows, n_inputs), centred = self.inputs.shape, self.inputs - self.inputs.mean(0)
        terms = [self.inputs, np.ones((n_rows, 1)), centred**2, centred**2 * centred]
        if n_inputs <= _MOST_CROSSED_INPUTS:
            terms += [centred[:, :j] * centred[:, j, None] for j in range(1, n_inputs)]
        if n_rows < 2 * sum(term.shape[1] for term in terms):
            terms = terms[:2]
        # A dependent column gives some other direction that owes nothing to the residuals, so the tests stay valid.
        basis = np.linalg.qr(np.concatenate(terms, 1)).Q
        effects = basis.T @ self.values
        rest = self.values - basis @ effects
        room = np.sqrt(np.maximum(1 - (basis * basis).sum(1, keepdims=True), 1e-6))
        return Regression(basis, effects**2, (rest * rest).sum(0) + TINY, rest / room)

    @property
    def dof(self) -> int:
        n_rows, n_terms = self.regression.basis.shape
        return n_rows - n_terms

    @cached_property
    def standardized(self) -> Floats:
        """(n, Ny) studentized, and of unit variance in each output."""
        return self.regression.studentized * np.sqrt(self.dof / self.regression.left)


@dataclass(frozen=True, eq=False)
class Residuals:
    """Those of the complete rows of one data set that belong to a regime."""

    every: list[RegimeResiduals]  # of the regimes that have rows
    regimes: list[RegimeResiduals]  # of those that have rows to spare, and noise
    data: StandardizedData
    all_labels: Ints  # (N,) of every row of the data

    @classmethod
    def of(cls, parameters: Parameters, data: StandardizedData, labels: Ints, size: int, thin: bool = True) -> Self:
        """On up to `size` rows. Weighted ones are `thin`ned in proportion, which leaves a sample without weights."""
        samples, n_inputs = data.samples, data.n_inputs
        rows = stretches(samples.n_rows, size)
        if samples.missing is not None:
            rows = rows[~to_numpy(samples.missing[0])[:, rows].any(0)]
        if samples.weight is not None and len(rows):
            weight = to_numpy(samples.weight[0])[rows]
            rows = rows[weight > thin * weight.max() * _generator(data, 1).random(len(rows))]
        z, all_labels, labels = to_numpy(samples.z)[0].T, labels, labels[rows]
        coef, noise, dof = to_numpy(parameters.coef)[0], to_numpy(parameters.noise_cov)[0], parameters.tails.reported()
        offsets = 0 * coef.sum(2) if parameters.intercept is None else to_numpy(parameters.intercept[0, ..., 0])
        # Noise that the model gives to such a column would put the residual itself among the regressors.
        measured, every = ~few_valued(z[rows, :n_inputs].T), []
        origin = to_numpy(data.center / data.scale)[0]
        typical = np.square(z[rows, :-1] + origin).sum(0) / max(len(rows), 1) + TINY
        for k in range(len(coef)):
            if not len(own := rows[labels == k]):
                continue
            cov, points = noise[k % len(noise)], z[own, :-1]
            if data.rows_differ:
                cov = to_numpy(row_noise(parameters, samples.rows(to_tensor(own, samples.z.device)))[0, k])
            normal = np.concatenate([-coef[k], np.eye(data.n_outputs)], 1)
            white = _inverse_root(normal @ cov @ normal.T)
            values = _each(white, points @ normal.T - offsets[k])
            inputs = points[:, :n_inputs] - measured * _each(cov[..., :n_inputs, :] @ normal.T @ white.mT, values)
            if dof:
                values = _as_gaussian(values, float(dof["dof"]))
            true = np.hstack([inputs, inputs @ coef[k].T + offsets[k]]) + origin
            sizes = (true**2 * np.diagonal(noise[k % len(noise)]) / typical) @ np.square(normal).T
            every.append(RegimeResiduals(k, own, values, inputs, sizes))
        spare = [own for own in every if len(own.rows) > n_inputs + _SPARE_ROWS]
        noisy = [own for own in spare if own.regression.left.min() > _ROUNDING * len(own.rows)]
        return cls(every, noisy, data, all_labels)

    def in_order(self, values: list[np.ndarray]) -> np.ndarray:
        """One array for each of `regimes`, joined in the order of the rows."""
        return np.concatenate(values)[self._order]

    @cached_property
    def _order(self) -> Ints:
        return np.concatenate([own.rows for own in self.regimes]).argsort(kind="stable")

    @cached_property
    def labels(self) -> Ints:
        return self.in_order([np.full(len(own.rows), own.regime) for own in self.regimes])

    @cached_property
    def _times(self) -> Ints:
        """The rows' places, with a wide gap before each new sequence."""
        rows, first = self.in_order([own.rows for own in self.regimes]), to_numpy(self.data.samples.first)
        return rows + len(first) * np.flatnonzero(first).searchsorted(rows, "right")

    @cached_property
    def _groups(self) -> Ints:
        """Of the rows in order, numbered without gaps."""
        groups, rows = self.data.samples.groups, self.in_order([own.rows for own in self.regimes])
        assert groups is not None
        return np.unique(to_numpy(groups)[rows], return_inverse=True)[1]

    @cached_property
    def by_group(self) -> tuple[Ints, Floats, Floats]:
        """The groups' (G, 1) rows and (G, Ny) means, and the (Ny,) sums of squares within them."""
        series, sizes = self.in_order([own.standardized for own in self.regimes]), np.bincount(self._groups)[:, None]
        means = np.column_stack([np.bincount(self._groups, column) for column in series.T]) / sizes
        return sizes, means, np.square(series - means[self._groups]).sum(0)

    def correlations_from_centring(self, lag: int) -> Floats | float:
        """(n - lag,) of each pair of rows, where each group's mean has been subtracted from the outputs."""
        if not are_centred(self.data):
            return 0.0
        sizes = np.bincount(groups := to_numpy(self.data.samples.grouping[0]))
        own = groups[self.in_order([own.rows for own in self.regimes])]
        return (own[lag:] == own[:-lag]) / (1 - sizes[own[lag:]].clip(min=2))

    def pairs(self, lag: int) -> np.ndarray:
        """(n - lag,) whether each row in order lies `lag` rows before the one that many places on."""
        return self._times[lag:] - self._times[:-lag] == lag


def _each(matrices: Floats, rows: Floats) -> Floats:
    """One matrix, or one for each row, times those rows."""
    return rows @ matrices.T if matrices.ndim == 2 else (matrices @ rows[..., None])[..., 0]


def _inverse_root(cov: Floats) -> Floats:
    if cov.shape[-1] == 1:
        return np.maximum(cov, TINY) ** -0.5
    # The ridge lets the factor exist where the inputs' noise is all that several outputs have.
    return np.linalg.inv(np.linalg.cholesky(cov * (1 + 1e-12 * np.eye(cov.shape[-1]))))


def _as_gaussian(values: Floats, dof: float) -> Floats:
    """Student-t rows, each moved along its direction to the Gaussian quantile of its length."""
    squares, width = np.square(values).sum(1, keepdims=True) + TINY, values.shape[1]
    return values * np.sqrt(chdtri(width, np.maximum(fdtrc(width, dof, squares / width), TINY)) / squares)
