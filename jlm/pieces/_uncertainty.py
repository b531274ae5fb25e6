"""How certain the pieces and their borders are. See "Intervals" in docs/pieces.md."""

from functools import cached_property

import numpy as np
from scipy.special import chdtri, ndtri

from jlm._checks import Floats, Ints
from jlm._tensors import TINY, to_numpy
from jlm.initializers import Design
from jlm.pieces._borders import equations
from jlm.pieces._density import gap_around
from jlm.pieces._information import Information
from jlm.pieces._posterior import Places, posterior, values_at
from jlm.pieces._problem import Problem
from jlm.pieces._thresholds import span

_MOST_HEAT = 10.0  # the information of a sharp threshold rests on a few rows, and so does this ratio
_FAR = 1e-6


def _gain_of_cut(problem: Problem, first: np.ndarray, second: np.ndarray) -> float:
    """In log-likelihood, by least squares on the measured inputs."""
    design = Design.of(problem.data)
    apart, together = design.squares(first) + design.squares(second), design.squares(first | second)
    return (first | second).sum() * problem.data.n_outputs * (np.log(together + TINY) - np.log(apart + TINY)) / 2


class Uncertainty(Information):
    """Of one fit."""

    @cached_property
    def undetermined(self) -> Ints:
        """The places among `pairs` of the pieces that differ by less than a border could gain by chance."""
        problem, gains = self.problem, self.differences()
        if not problem.is_sharp:  # Wald's statistic overstates a narrow piece that noise has made steep.
            labels = problem.law(self.pieces.border[None]).public(0).regimes(problem.x.T)
            gains = np.minimum(gains, [_gain_of_cut(problem, labels == k, labels == j) for k, j in self.pairs])
        counts, variances = self.counts[self.pairs] + TINY, self.pieces.level[self.pairs] + problem.level_of_errors
        pooled = (counts * variances).sum(1, keepdims=True) / counts.sum(1, keepdims=True)
        gains += problem.data.n_outputs * (counts * np.log(pooled / variances)).sum(1) / 2
        return np.flatnonzero(gains < problem.price_of_piece(len(self.counts)))

    @property
    def far_rows(self) -> Ints:
        """Those whose residuals chance would hardly give any of the rows."""
        squares = (self._resp * self._profile.projection.squares).sum(0)
        return np.flatnonzero(squares > chdtri(self.problem.data.n_outputs, _FAR / len(squares)))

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

    @cached_property
    def _places(self) -> dict[int, Places]:
        return {}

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
