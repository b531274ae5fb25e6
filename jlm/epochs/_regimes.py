"""Θ, the noise and the true inputs, given each row's regime."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter

from jlm._checks import Floats, Ints
from jlm._limits import MAX_INFORMATION_PARAMETERS, check_limit
from jlm.epochs._costs import Rows

_MOST_STEPS, _STEP_TOL = 200, 1e-11
_SIGNIFICANT = 2.0  # standard errors, below which an autocorrelation counts as none


class Problem(NamedTuple):
    """A record, and what its regimes have in common."""

    rows: Rows
    shared: np.ndarray  # (T,) the terms whose coefficients all regimes share
    own_noise: bool
    variance: float | None  # of the noise, if it is known
    floor: float  # under an estimated one
    min_length: int

    @property
    def n_own(self) -> int:
        """The parameters that a change brings, besides its epoch."""
        return int(np.sum(~self.shared)) * self.rows.n_outputs + self.own_noise


def _total_least_squares(triangle: Floats, rows: Rows) -> Floats:
    """(K, Ny, T) from the (K, W, W) QR factors of the regimes' rows. A direction without rows gets a zero."""
    exact, n_noisy = slice(rows.n_exact), rows.n_terms - rows.n_exact
    normals = np.linalg.svd(triangle[:, rows.n_exact :, rows.n_exact :])[2][:, n_noisy:]
    noisy = -np.linalg.pinv(normals[..., n_noisy:]) @ normals[..., :n_noisy]
    left = triangle[:, exact, rows.n_terms :] - triangle[:, exact, rows.n_exact : rows.n_terms] @ noisy.mT
    return np.concatenate([(np.linalg.pinv(triangle[:, exact, exact], 1e-14) @ left).mT, noisy], 2)


@dataclass(frozen=True, eq=False)
class Regimes:
    """A fit of K regimes to the labelled rows of a problem."""

    problem: Problem
    labels: Ints
    members: list[Ints]  # each regime's rows
    triangle: Floats  # (K, W, W) the R of their QR decomposition
    maps: Floats  # (K, Ny, T)
    converged: bool = True

    @classmethod
    def fit(cls, problem: Problem, labels: Ints) -> Self:
        z, width = problem.rows.z, problem.rows.z.shape[1]
        members = np.split(np.argsort(labels, kind="stable"), np.bincount(labels).cumsum()[:-1])
        triangle = np.array([np.linalg.qr(np.vstack([z[own], np.zeros((width, width))]), mode="r") for own in members])
        if not problem.shared.any():
            return cls(problem, labels, members, triangle, _total_least_squares(triangle, problem.rows))
        # From zero, the first Gauss-Newton step is least squares.
        fit = cls(
            problem, labels, members, triangle, np.zeros((len(members), problem.rows.n_outputs, len(problem.shared)))
        )
        for _ in range(_MOST_STEPS):
            step = fit._step()
            fit = cls(
                problem,
                labels,
                members,
                triangle,
                fit.maps + step,
                np.abs(step).max() <= _STEP_TOL * (1 + np.abs(fit.maps).max()),
            )
            if fit.converged:
                break
        return fit

    @property
    def epochs(self) -> Ints:
        return np.flatnonzero(np.diff(self.labels)) + 1

    @cached_property
    def counts(self) -> Ints:
        return np.bincount(self.labels)

    @cached_property
    def _whitener(self) -> Floats:
        """(K, Ny, Ny) of the residuals y - Θx, which hold the inputs' noise too."""
        noisy = self.maps[..., self.problem.rows.n_exact :]
        return np.linalg.inv(np.linalg.cholesky(np.eye(self.maps.shape[1]) + noisy @ noisy.mT))

    @cached_property
    def normals(self) -> Floats:
        """(K, Ny, W) from a row to its whitened residuals."""
        return np.concatenate([-self._whitener @ self.maps, self._whitener], 2)

    @cached_property
    def projections(self) -> Floats:
        """(K, T, W) from a row to its likeliest true terms."""
        rows = self.problem.rows
        return (np.eye(len(rows.is_noisy)) - (self.normals * rows.is_noisy).mT @ self.normals)[:, : rows.n_terms]

    def _applied(self, maps: Floats) -> Floats:
        values = np.empty((len(self.labels), maps.shape[1]))
        for own, matrix in zip(self.members, maps, strict=True):
            values[own] = self.problem.rows.z[own] @ matrix.T
        return values

    @cached_property
    def residuals(self) -> Floats:
        """(N, Ny)."""
        return self._applied(self.normals)

    @cached_property
    def true_terms(self) -> Floats:
        """(N, T)."""
        return self._applied(self.projections)

    @cached_property
    def squares(self) -> Floats:
        """(K,)."""
        return np.square(self.triangle @ self.normals.mT).sum((1, 2))

    def _pooled(self, values: np.ndarray) -> Floats:
        return values if self.problem.own_noise else np.full(len(values), values.sum())

    @cached_property
    def variances(self) -> Floats:
        """(K,) of the noise, by maximum likelihood."""
        if self.problem.variance is not None:
            return np.full(len(self.counts), self.problem.variance)
        return np.maximum(
            self._pooled(self.squares) / self._pooled(self.counts) / self.maps.shape[1], self.problem.floor
        )

    @cached_property
    def dof(self) -> Floats:
        """(K,) what the coefficients leave to each regime's noise."""
        shared, counts = self.problem.shared, self.counts
        spare = self._pooled(counts - np.sum(~shared) - shared.sum() * counts / counts.sum())
        return np.maximum(spare, 1.0) * (self.maps.shape[1] if self.problem.variance is None else np.inf)

    @cached_property
    def variance_factor(self) -> Floats:
        """(K,) by which maximum likelihood understates the variance."""
        return np.maximum(self._pooled(self.counts) * self.maps.shape[1] / self.dof, 1.0)

    @property
    def deviance(self) -> float:
        """-2 log L, up to a constant."""
        return float(np.sum(self.counts * self.maps.shape[1] * np.log(self.variances) + self.squares / self.variances))

    @cached_property
    def autocorrelation(self) -> float:
        """Of neighbouring residuals, if it is clearly positive.

        Each fitted level and epoch takes about (1 + 3ρ) / N of it away (Kendall 1954), which is put back.
        """
        n_rows, white = len(self.labels), self.residuals / np.sqrt(self.variances)[self.labels, None]
        if (energy := np.vdot(white, white)) < 1e-3 * white.size:  # Exact data leave only rounding.
            return 0.0
        seen = np.vdot(white[1:], white[:-1]) / energy
        found = min(seen + (1 + 3 * seen) * (2 * len(self.epochs) + 1) / n_rows, 1 - 2 / n_rows)
        return float(found) if found > _SIGNIFICANT / white.size**0.5 else 0.0

    @cached_property
    def inflation(self) -> float:
        """The factor by which that raises the variance of a long sum of residuals times a term, at most."""
        terms = self.problem.rows.z[:, : len(self.problem.shared)][:, ~self.problem.shared]
        smoothness = ((terms[1:] * terms[:-1]).sum(0) / np.square(terms).sum(0)).max(initial=0.0)
        product = self.autocorrelation * (1.0 if self.problem.own_noise else smoothness)
        return float((1 + product) / (1 - product))

    @cached_property
    def _owner(self) -> Ints:
        """(K, Ny, T) the number of each entry's parameter."""
        entries = np.arange(self.maps.size).reshape(self.maps.shape)
        return np.unique(np.where(self.problem.shared, entries[0], entries), return_inverse=True)[1].reshape(
            entries.shape
        )

    def _information(self, moments: Floats) -> Floats:
        """Of the parameters, from (K, T, T) moments of the terms."""
        check_limit(
            "The number of coefficients", self.maps.size, MAX_INFORMATION_PARAMETERS, "Fit fewer segments at once."
        )
        precisions = self._whitener.mT @ self._whitener / self.variances[:, None, None]
        owner, total = self._owner.ravel(), np.zeros((self._owner.max() + 1,) * 2)
        np.add.at(total, np.ix_(owner, owner), block_diag(*map(np.kron, precisions, moments)))
        return total

    def _step(self) -> Floats:
        terms, residuals = self.triangle @ self.projections.mT, self.triangle @ self.normals.mT
        gradient = self._whitener.mT @ residuals.mT @ terms / self.variances[:, None, None]
        information = self._information(terms.mT @ terms)
        unit = np.sqrt(information.diagonal().clip(min=1e-300))
        total = np.bincount(self._owner.ravel(), gradient.ravel())
        return (np.linalg.lstsq(information / unit / unit[:, None], total / unit)[0] / unit)[self._owner]

    @cached_property
    def signal_moments(self) -> Floats:
        """(K, T, T) of the true terms: those of the projections, less the noise that projecting leaves in them."""
        terms, noise = self.triangle @ self.projections.mT, self.projections * self.problem.rows.is_noisy
        return terms.mT @ terms - (self.counts * self.variances)[:, None, None] * (noise @ noise.mT)

    def covariance(self) -> Floats:
        """Of `maps.ravel()`: the sandwich of errors in variables (Fuller 1987), with noise that follows AR(1)."""
        rho, moments = self.autocorrelation, []
        for k, own in enumerate(self.members):
            terms = np.where(
                (self.labels[own[0] : own[-1] + 1] == k)[:, None], self.true_terms[own[0] : own[-1] + 1], 0.0
            )
            lagged = terms.T @ lfilter([1.0], [1.0, -rho], terms, axis=0)
            moments.append(lagged + lagged.T - terms.T @ terms)
        bread = np.linalg.inv(self._information(self.signal_moments))
        return (bread @ self._information(np.array(moments)) @ bread)[np.ix_(*[self._owner.ravel()] * 2)]

    def without_shared(self) -> Rows:
        """The record less what the shared terms explain, with the noise that they add to it whitened."""
        rows, shared = self.problem.rows, self.problem.shared
        if not shared.any():
            return rows
        (terms, outputs), common = np.hsplit(rows.z, [rows.n_terms]), self.maps[0] * shared
        noisy = common[:, rows.n_exact :]
        white = np.linalg.inv(np.linalg.cholesky(np.eye(rows.n_outputs) + noisy @ noisy.T))
        z = np.hstack([terms[:, ~shared], (outputs - terms @ common.T) @ white.T])
        return Rows(z, int(np.sum(~shared[: rows.n_exact])), rows.n_outputs)
