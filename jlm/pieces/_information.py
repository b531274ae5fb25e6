"""What the rows' scores say of the pieces and their borders."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, null_space

from jlm._checks import Floats
from jlm.pieces._borders import neighbours, steepness
from jlm.pieces._climb import FIRST_BLUR
from jlm.pieces._density import other_density
from jlm.pieces._problem import Pieces, Problem
from jlm.pieces._profile import Profile, Slopes, SoftProfile, profile_of
from jlm.pieces._projection import Projection, joint_slopes, joints

_FLAT = 1e-9  # an eigenvalue of the information, scaled to unit diagonal, that counts as none
_LOADING = 1e-3  # a quantity that leans on flat directions by more than this is not identified
_NEAR_ROWS = 1_500  # from which the pull of the pieces on a border is measured
_NUDGE = 1e-5


class _Covariance(NamedTuple):
    cov: Floats
    unidentified: np.ndarray
    inverse: Floats  # of the bread


def _sandwich(basis: Floats, bread: Floats, meat: Floats) -> _Covariance:
    """Within the span of `basis`."""
    bread, meat = basis.T @ bread @ basis, basis.T @ meat @ basis
    unit = np.sqrt(np.abs(np.diag(meat)))
    unit = np.where(unit > 0, unit, 1.0)
    values, vectors = np.linalg.eigh(bread / unit / unit[:, None])
    loadings, flat = basis / unit @ vectors, ~(values > _FLAT)
    solved = loadings[:, ~flat] / values[~flat] @ vectors[:, ~flat].T / unit
    leans = np.linalg.norm(loadings[:, flat], axis=1) > _LOADING * np.linalg.norm(loadings, axis=1)
    return _Covariance(solved @ meat @ solved.T, leans & (np.linalg.norm(basis, axis=1) > _FLAT), solved @ basis.T)


def _by_piece(projection: Projection, resp: Floats, of_noise: bool) -> Floats:
    """(K, Ny · T, Ny · T) Σ resp · V⁻¹ ⊗ t tᵀ, or the part of that which is the noise in t."""
    precision, terms = projection.precision, projection.terms
    n_regimes, n_terms, _ = terms.shape
    weight = resp.sum(1, keepdims=True) if precision.shape[1] == 1 else resp
    if of_noise:
        spread = projection.spread
        squares = np.pad(spread, [(0, 0), (0, 0), *[(0, n_terms - spread.shape[2])] * 2]) * weight[..., None, None]
    elif precision.shape[1] == 1:
        squares = ((resp[:, None] * terms) @ terms.mT)[:, None]
    else:
        squares = np.einsum("kn,kan,kbn->knab", resp, terms, terms)
    size = precision.shape[2] * n_terms
    return np.einsum("knij,knab->kiajb", precision, squares, optimize=True).reshape(n_regimes, size, size)


class Information:
    """Of one fit."""

    def __init__(self, problem: Problem, pieces: Pieces) -> None:
        self.problem, self.pieces, self.pairs = problem, pieces, neighbours(problem, pieces.border)

    @cached_property
    def _profile(self) -> Profile:
        return profile_of(self.problem, self.pieces)

    @cached_property
    def _blurred(self) -> tuple[float, Slopes]:
        """Regions are blurred until the blur is as wide as their own doubt, since sharp ones have no curvature."""
        problem, pieces = self.problem, self.pieces
        if problem.split_on is not None or len(pieces.maps) == 1:
            return 0.0, SoftProfile(problem, pieces).slopes()
        noise, steep = np.sqrt(problem.input_noise(pieces.level.min()).min()), steepness(problem, pieces.border)
        n_free, blur = (len(pieces.maps) - 1) * (pieces.border.shape[1] - 1), 0.0
        while True:
            slopes = SoftProfile(problem, pieces, blur).slopes()
            information = np.square(slopes.pulls * steep).sum() / 2
            if (blur**2 + noise**2) * information >= n_free or blur > 2 * FIRST_BLUR:
                return blur, slopes
            blur = 1.5 * blur or max(noise / 2, n_free / problem.n_rows)

    @cached_property
    def _resp(self) -> Floats:
        if not self.problem.is_sorted:
            return self._blurred[1].resp
        labels = self.pieces.border.searchsorted(self.problem.x[self.problem.split_on])
        return 1.0 * (labels == np.arange(len(self.pieces.maps))[:, None])

    @property
    def counts(self) -> Floats:
        return self._resp.sum(1)

    @cached_property
    def _information(self) -> tuple[Floats, Floats]:
        """The derivative of the scores and their variance, for the maps and then for the border."""
        projection, resp, border = self._profile.projection, self._resp, self.pieces.border
        meat = block_diag(*_by_piece(projection, resp, False))
        bread = meat - block_diag(*_by_piece(projection, resp, True))
        rest = np.zeros((len(meat) + border.size,) * 2)
        if not self.problem.is_sorted:
            own = (projection.weighed[:, :, None] * projection.terms[:, None]).reshape(len(resp), -1, resp.shape[1])
            scores = (own * resp[:, None]).reshape(len(meat), -1)
            scores = np.vstack([scores, self._blurred[1].scores * (not self.problem.joined)])
            # Louis's identity takes off what the labels would have added.
            rest = scores @ scores.T - block_diag(*(own * resp[:, None]) @ own.mT, np.zeros((border.size,) * 2))
        return np.pad(bread, (0, border.size)) + rest, np.pad(meat, (0, border.size)) + rest

    def _basis(self, with_border: bool) -> Floats:
        """The directions that the constraints leave open."""
        problem, (maps, _, border) = self.problem, self.pieces
        design = problem.design(len(maps))
        basis = np.eye(maps.size) if design is None else design.reshape(maps.size, -1)
        free = np.eye(border.size)[:, : border.size * with_border]
        if with_border and problem.split_on is None:
            free = null_space(np.vstack([np.tile(np.eye(border.shape[1]), len(border)), border.ravel()]))
        basis = block_diag(basis / np.linalg.norm(basis, axis=0), free)
        if not (problem.joined and border.size):
            return basis
        ties = np.hstack([joints(border[None], maps.shape, problem.split_on)[0], joint_slopes(maps, problem.split_on)])
        return basis @ null_space(ties @ basis)

    @cached_property
    def _given_border(self) -> _Covariance:
        return _sandwich(self._basis(False), *self._information)

    @cached_property
    def _with_border(self) -> _Covariance:
        return _sandwich(self._basis(True), *self._information)

    @cached_property
    def _of_border(self) -> Floats:
        """Its covariance, with two errors that the information leaves out.

        One of the pieces moves the projected inputs, and the border with them. And one of the density moves it by about
        as much as another density would.
        """
        problem, pieces, (blur, slopes) = self.problem, self.pieces, self._blurred
        (cov, _, inverse), size = self._with_border, pieces.maps.size
        if problem.is_sharp or not slopes.pulls.any():
            return cov[size:, size:]
        pull = np.abs(slopes.pulls).sum(0)
        near = np.flatnonzero(pull > _LOADING * pull.max())
        some, missed = problem.rows(near).subsample(_NEAR_ROWS), np.zeros_like(cov)
        nudges = _NUDGE / np.sqrt(self._profile.projection.precision.max()) * np.eye(size + 1, size, -1)
        nudged = (pieces._replace(maps=pieces.maps + nudge.reshape(pieces.maps.shape)) for nudge in nudges)
        here, *there = (SoftProfile(some, each, blur).slopes().gradient for each in nudged)
        missed[size:, :size] = (here - there).T / nudges.max() * len(near) / some.n_rows
        missed[size:, :size] -= self._information[0][size:, :size]
        change = np.linalg.inv(np.eye(len(cov)) + inverse @ missed)[size:]
        rival = other_density(problem.x.T, problem.parameters(pieces).inputs.n_components)
        pull = SoftProfile(replace(some, measured=(rival,), true_inputs=None), pieces, blur).slopes().gradient - here
        shift = change @ inverse[:, size:] @ pull * len(near) / some.n_rows
        return change @ cov @ change.T + np.outer(shift, shift)

    def differences(self) -> Floats:
        """(B,) for each of `pairs`, what its own coefficients gain in log-likelihood, by Wald's statistic."""
        maps, meat = self.pieces.maps, self._information[1]
        cov = _sandwich(self._basis(False), meat, meat).cov[: maps.size, : maps.size]
        cov, gains = cov.reshape((len(maps), maps[0].size) * 2), []
        for k, j in self.pairs:
            gap, spread = (maps[k] - maps[j]).ravel(), cov[k, :, k] + cov[j, :, j] - cov[k, :, j] - cov[j, :, k]
            gains.append(gap @ np.linalg.pinv(spread, _FLAT, hermitian=True) @ gap / 2)
        return np.array(gains)

    @property
    def unidentified(self) -> np.ndarray:
        """(K,) the pieces that would not be determined even if the borders were known."""
        maps = self.pieces.maps
        return self._given_border.unidentified[: maps.size].reshape(len(maps), -1).sum(1) > 0

    @cached_property
    def small_sample(self) -> tuple[Floats, Floats]:
        """(K,) the noise's degrees of freedom, and the factor by which its estimate falls short."""
        problem, n_regimes = self.problem, len(self.counts)
        if problem.known_level is not None:
            return np.full(n_regimes, np.inf), np.ones(n_regimes)
        n_groups = n_regimes if problem.own_noise else 1
        cells = problem.data.n_outputs * (self.counts if problem.own_noise else np.full(n_regimes, problem.n_rows))
        dof = np.maximum(cells - (problem.n_parameters(n_regimes) - n_groups) / n_groups, 1.0)
        return dof, np.maximum(cells / dof, 1.0)

    def level_deviations(self) -> Floats:
        """(K or 1,)."""
        problem, level = self.problem, self.pieces.level[: None if self.problem.own_noise else 1]
        if problem.errors is None or problem.known_level is not None:
            return level * np.sqrt(2 / self.small_sample[0][: len(level)])
        information = (self._resp * self._profile.projection.scalars[:, 4]).sum(1)
        return (information if problem.own_noise else information.sum(keepdims=True)) ** -0.5
