"""How certain the pieces and their borders are. See "Intervals" in docs/pieces.md."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, null_space
from scipy.special import ndtri

from jlm._checks import Floats, Ints
from jlm._tensors import TINY, to_numpy
from jlm.pieces._borders import equations, neighbours, steepness
from jlm.pieces._climb import FIRST_BLUR
from jlm.pieces._density import gap_around, other_density
from jlm.pieces._posterior import Places, posterior, values_at
from jlm.pieces._problem import Pieces, Problem
from jlm.pieces._profile import Profile, Slopes, SoftProfile, profile_of
from jlm.pieces._projection import Projection, joint_slopes, joints
from jlm.pieces._starts import squares
from jlm.pieces._thresholds import span

_FLAT = 1e-9  # an eigenvalue of the information, scaled to unit diagonal, that counts as none
_LOADING = 1e-3  # a quantity that leans on flat directions by more than this is not identified
_NEAR_ROWS = 1_500  # from which the pull of the pieces on a border is measured
_NUDGE = 1e-5
_MOST_HEAT = 10.0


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


class Uncertainty:
    """Of one fit."""

    def __init__(self, problem: Problem, pieces: Pieces) -> None:
        self.problem, self.pieces, self.pairs = problem, pieces, neighbours(problem, pieces.border)
        self._places: dict[int, Places] = {}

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

    def _gains_by_wald(self) -> Floats:
        """(B,) in log-likelihood, from giving each pair its own coefficients."""
        maps, meat = self.pieces.maps, self._information[1]
        cov = (
            _sandwich(self._basis(False), meat, meat)
            .cov[: maps.size, : maps.size]
            .reshape((len(maps), maps[0].size) * 2)
        )
        gaps = [
            ((maps[k] - maps[j]).ravel(), cov[k, :, k] + cov[j, :, j] - cov[k, :, j] - cov[j, :, k])
            for k, j in self.pairs
        ]
        return np.array([gap @ np.linalg.pinv(spread, _FLAT, hermitian=True) @ gap / 2 for gap, spread in gaps])

    def _gains_by_least_squares(self) -> Floats:
        """The same on the measured inputs. Wald's overstates it for a narrow piece that noise has made steep."""
        problem, labels = self.problem, self.problem.law(self.pieces.border[None]).public(0).regimes(self.problem.x.T)
        gains = []
        for first, second in labels == self.pairs[..., None]:
            apart, together = squares(problem, first) + squares(problem, second), squares(problem, first | second)
            gains.append(
                (first | second).sum() * problem.data.n_outputs * np.log((together + TINY) / (apart + TINY)) / 2
            )
        return np.array(gains)

    @cached_property
    def undetermined(self) -> Ints:
        """The places among `pairs` of the pieces that differ by less than a border could gain by chance."""
        problem, gains = self.problem, self._gains_by_wald()
        gains = gains if problem.is_sharp else np.minimum(gains, self._gains_by_least_squares())
        counts = self.counts[self.pairs] + _FLAT
        variances = self.pieces.level[self.pairs] + (0.0 if problem.errors is None else self._typical_error)
        pooled = (counts * variances).sum(1, keepdims=True) / counts.sum(1, keepdims=True)
        gains += problem.data.n_outputs * (counts * np.log(pooled / variances)).sum(1) / 2
        return np.flatnonzero(gains < problem.price_of_piece(len(self.counts)))

    @property
    def unidentified(self) -> np.ndarray:
        """(K,) the pieces that would not be determined even if the borders were known."""
        maps = self.pieces.maps
        return self._given_border.unidentified[: maps.size].reshape(len(maps), -1).sum(1) > 0

    @property
    def _typical_error(self) -> float:
        """As a level."""
        assert self.problem.data.typical_errors is not None
        outputs = slice(self.problem.data.n_inputs, None)
        return float(np.mean(to_numpy(self.problem.data.typical_errors[0])[outputs] / self.problem.shape[outputs]))

    def covariance(self) -> Floats:
        """(K, Ny, Nd + 1, K, Ny, Nd + 1) of [Θ | b] in the user's units, and inf for what is not identified."""
        problem, maps, data = self.problem, self.pieces.maps, self.problem.data
        is_regular = problem.joined or problem.split_on is None
        cov, unsure, _ = self._with_border if is_regular else self._given_border
        cov = cov[: maps.size, : maps.size].copy()
        for places in [] if is_regular else map(self._posterior, range(len(maps) - 1)):
            shifts = (places.maps - maps).reshape(-1, maps.size)
            cov += shifts.T * places.mass @ shifts
        scale, center = (to_numpy(each[0]) for each in (data.scale, data.center))
        to_terms = np.eye(data.n_inputs + 1)
        to_terms[:-1] = (
            np.column_stack([np.eye(data.n_inputs), -center[: data.n_inputs]]) / scale[: data.n_inputs, None]
        )
        linear = scale[data.n_inputs :, None, None] * to_terms[: data.n_terms]
        cov = np.einsum("kitljs,ita,jsb->kialjb", cov.reshape(maps.shape * 2), linear, linear, optimize=True)
        unsure = np.einsum("kit,ita->kia", unsure[: maps.size].reshape(maps.shape), linear != 0)
        cov[unsure] = cov[:, :, :, unsure] = np.inf
        return cov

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

    # Borders

    def _heat(self, j: int) -> float:
        """How much larger the variance of threshold j is than its profile shows."""
        problem, place = self.problem, self.pieces.maps.size + j
        if problem.joined:  # The profile holds the other thresholds, and they would follow.
            deviation = np.sqrt(abs(self._with_border.cov[place, place]))
            values = values_at(self._profile, j, self.pieces.border[j] + deviation * np.array([0, -1, 1]))[0]
            fall = 2 * values[0] - values[1:].sum()
            return fall if 1 < fall < np.inf else 1.0
        if problem.is_sorted or not (variance := self._with_border.cov[place, place]) > 0:
            return 1.0
        return float(np.clip(self._of_border[j, j] / variance, 1.0, _MOST_HEAT))

    def _posterior(self, j: int) -> Places:
        if j not in self._places:
            self._places[j] = posterior(self._profile, j, self._heat(j) * self.small_sample[1].mean())
        return self._places[j]

    def threshold_intervals(self, level: float) -> Floats:
        """(K - 1, 2) in the user's units: the equal-tailed interval, stretched to the estimate if need be."""
        problem, border = self.problem, self.pieces.border
        ends = np.empty((len(border), 2))
        for j, threshold in enumerate(border):
            if j in self.undetermined:
                ends[j] = span(problem, border[:1], 0)
                continue
            edges, mass = self._posterior(j).edges, self._posterior(j).mass
            ends[j] = np.interp([(1 - level) / 2, (1 + level) / 2], np.r_[0, mass.cumsum()], edges)
            low, high = threshold, threshold
            if not (problem.is_sharp or problem.joined):  # Noise hides how far clusters reach into a gap between them.
                density = problem.parameters(self.pieces).inputs.public(0)
                low, high = gap_around(density, problem.split_on or 0, threshold)
            ends[j] = min(ends[j, 0], low), max(ends[j, 1], high)
            if problem.is_sorted and not problem.joined:  # Nothing tells the places between two rows apart.
                ends[j] = edges[edges.searchsorted(ends[j, 0], "right") - 1], edges[edges.searchsorted(ends[j, 1])]
        return float(problem.data.center[0, problem.split_on]) + float(problem.data.scale[0, problem.split_on]) * ends

    def border_intervals(self, level: float) -> Floats:
        """(B, F, 2) around the `equations`."""
        coef, slopes = equations(self.problem, self.pieces.border)
        variances = np.einsum("bfi,ij,bfj->bf", slopes, self._of_border, slopes)
        deviations = np.sqrt(np.abs(variances) * self.small_sample[1].mean())
        deviations[self.undetermined] = np.inf
        return coef[..., None] + ndtri((1 + level) / 2) * deviations[..., None] * [-1, 1]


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
