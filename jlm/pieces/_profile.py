"""The likelihood as a function of the borders, with the pieces fitted again for each."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from jlm._checks import Floats, Ints
from jlm._limits import MAX_RUNNING_SUMS, check_limit
from jlm._tensors import CHUNK, slices, to_numpy, to_tensor
from jlm.models import input_posteriors, log_evidence, region_terms
from jlm.pieces._problem import Pieces, Problem
from jlm.pieces._projection import Projection, Sums

_STEEPEST = 1e5  # in standard units
_KEPT = 2**24  # elements: the components' posteriors are computed once if they are no more


class Offers(NamedTuple):
    """For B borders."""

    borders: Floats
    value: Floats  # (B,) the log-likelihood after one step of the pieces, at least; -inf if a piece is too small
    before: Floats  # (B,) the same without the step
    maps: Floats
    level: Floats
    sums: Sums

    def pieces(self, place: int) -> Pieces:
        return Pieces(self.maps[place], self.level[place], self.borders[place])

    def best(self) -> "Offers":
        one = [self.value.argmax()]
        sums = Sums(*(field[one] for field in self.sums))
        return Offers(self.borders[one], self.value[one], self.before[one], self.maps[one], self.level[one], sums)


class Profile:
    """Around one fit."""

    def __init__(self, problem: Problem, pieces: Pieces) -> None:
        self.problem, self.pieces, self.projection = problem, pieces, Projection(problem, pieces)

    def __call__(self, borders: Floats) -> Offers:
        return self._offers(borders, *self._sums(borders))

    def _sums(self, borders: Floats) -> tuple[Floats, Sums]:
        """And before them the (B,) log-likelihoods."""
        raise NotImplementedError

    def _offers(self, borders: Floats, before: Floats, sums: Sums) -> Offers:
        gain, maps, level = self.projection.step(sums, borders)
        is_sound = (sums.totals[..., 0] > self.problem.min_rows - 0.5).all(1) & np.isfinite(before + gain)
        if self.problem.has_noisy_inputs:  # A piece that turns vertical has no optimum.
            is_sound &= np.abs(maps[..., : self.problem.data.n_inputs]).max((1, 2, 3)) < _STEEPEST
        return Offers(borders, np.where(is_sound, before + gain, -np.inf), before, maps, level, sums)


class SortedProfile(Profile):
    """For thresholds on an exact input. With running sums, a threshold costs the same on any number of rows."""

    def __init__(self, problem: Problem, pieces: Pieces) -> None:
        n_regimes, width = len(pieces.maps), sum(pieces.maps.shape[1:])
        size = n_regimes * problem.n_rows * (width * (width + 1) // 2)
        check_limit("Pieces times rows times pairs of columns", size, MAX_RUNNING_SUMS, "Use fewer of any.")
        super().__init__(problem, pieces)
        vectors, scalars = self.projection.vectors, self.projection.scalars
        pairs = np.triu_indices(width)
        self._entries = np.zeros((width, width), dtype=int)
        self._entries[pairs] = self._entries[pairs[::-1]] = np.arange(len(pairs[0]))
        self._running = np.zeros((n_regimes, len(pairs[0]) + scalars.shape[1], problem.n_rows + 1))
        for place, (i, j) in enumerate(zip(*pairs, strict=True)):
            np.multiply(vectors[:, i], vectors[:, j], out=self._running[:, place, 1:])
        self._running[:, len(pairs[0]) :, 1:] = scalars
        # Each piece's sums start at its own first row: far rows have squares that would round its own away.
        self.position = problem.x[problem.split_on]
        for running, first in zip(self._running, self._edges(pieces.border[None])[0], strict=False):
            np.cumsum(running[:, first + 1 :], 1, out=running[:, first + 1 :])
            running[:, :first], running[:, first] = -running[:, first:0:-1].cumsum(1)[:, ::-1], 0.0
        self._n_values = np.r_[0, 1, 1 + np.cumsum(np.diff(self.position) > 0)]

    def _edges(self, borders: Floats) -> Ints:
        edges = np.full((len(borders), borders.shape[1] + 2), self.problem.n_rows)
        edges[:, 0], edges[:, 1:-1] = 0, self.position.searchsorted(borders, "right")
        return edges

    def _sums(self, borders: Floats) -> tuple[Floats, Sums]:
        edges, regimes = self._edges(borders), np.arange(len(self._running))
        sums = self._running[regimes, :, edges[:, 1:]] - self._running[regimes, :, edges[:, :-1]]
        totals, is_wide = (
            sums[..., self._entries.max() + 1 :],
            np.diff(self._n_values[edges]) >= self.problem.min_values,
        )
        return np.where(is_wide.all(1), totals[..., 2].sum(1), -np.inf), Sums(sums[..., self._entries], totals)


class Slopes(NamedTuple):
    """At one border."""

    offer: Offers
    gradient: Floats  # of the log-likelihood, in the border's flattened coefficients
    resp: Floats  # (K, N)
    pulls: Floats  # (K - 1 or K, N) each row's derivatives in the thresholds, or in the regions' offsets
    terms: Floats  # (F, N) what those multiply to give the row's score, or nearly so for regions

    @property
    def scores(self) -> Floats:
        return (self.pulls[:, None] * self.terms).reshape(-1, self.terms.shape[1])


def _likeliest(size: int, density: Tensor, mean: Tensor, cov: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Only so many components for each row and piece, to save time. They share the weight of the rest."""
    kept, places = density.topk(size, 2, sorted=False)
    kept += density.logsumexp(2, keepdim=True) - kept.logsumexp(2, keepdim=True)
    cov = cov.expand(*cov.shape[:-1], density.shape[3]).take_along_dim(places[:, :, :, None, None], 2)
    return kept, mean.take_along_dim(places[:, :, :, None], 2), cov


class SoftProfile(Profile):
    """Each row lies in each piece with some probability. `blur` adds a deviation to that of its true inputs."""

    def __init__(self, problem: Problem, pieces: Pieces, blur: float = 0.0) -> None:
        super().__init__(problem, pieces)
        self.blur, n_inputs = blur, problem.data.n_inputs
        self._parameters = None if problem.is_sharp else problem.parameters(pieces)
        n_components = 1 if self._parameters is None else self._parameters.inputs.n_components
        self._row_cost = len(pieces.maps) * n_components * n_inputs ** (1 + (problem.errors is not None))

    def _posteriors(self, rows: slice) -> tuple[Tensor, Tensor, Tensor]:
        """(1, K, G, ...) each component's log-density, and the mean and covariance of its true inputs."""
        n_regimes, blur = len(self.pieces.maps), to_tensor(self.blur**2 * np.eye(self.problem.data.n_inputs)[..., None])
        if self._parameters is None:
            inputs = self.problem.data.samples.x[:, None, None, :, rows].expand(1, n_regimes, 1, -1, -1)
            density = to_tensor(self.projection.log_density[None, :, None, rows])
            return density, inputs, blur.expand(1, n_regimes, 1, -1, -1, 1)
        found = input_posteriors(self._parameters, self.problem.data.samples.rows(rows))
        density, mean, cov = (each.unflatten(1, (n_regimes, -1)) for each in found)
        if density.shape[2] >= 2 * (size := 2 * mean.shape[3] + 2):
            density, mean, cov = _likeliest(size, density, mean, cov)
        return density, mean, cov + blur

    @cached_property
    def _kept(self) -> dict[int, tuple[Tensor, Tensor, Tensor]]:
        return {}

    def _runs(self) -> Iterator[tuple[slice, tuple[Tensor, Tensor, Tensor]]]:
        for rows in slices(self.problem.n_rows, self._row_cost, 2 * CHUNK):
            found = self._kept.get(rows.start) or self._posteriors(rows)
            if rows.stop * self._row_cost <= _KEPT:
                self._kept[rows.start] = found
            yield rows, found

    def _sums(self, borders: Floats) -> tuple[Floats, Sums]:
        total, width = np.zeros(len(borders)), self.projection.vectors.shape[1]
        shape = len(borders), len(self.pieces.maps)
        scatter, totals = np.zeros((*shape, width, width)), np.zeros((*shape, self.projection.scalars.shape[1]))
        for rows, (density, mean, cov) in self._runs():
            for some in slices(len(borders), density.numel() * mean.shape[3]):
                joint = (density + self.problem.law(borders[some]).log_inside(mean, cov)).logsumexp(2)
                sums = self.projection.sums(to_numpy(joint.softmax(1)), rows)
                total[some] += to_numpy(joint.logsumexp(1).sum(1))
                scatter[some] += sums.scatter
                totals[some] += sums.totals
        if self.problem.split_on is not None:
            total[(np.diff(borders) <= 0).any(1)] = -np.inf
        return total, Sums(scatter, totals)

    def here(self) -> tuple[Offers, Floats]:
        """At the fit's own border, with the (K, N) responsibilities."""
        law = self.problem.law(self.pieces.border[None])
        runs = (density + law.log_inside(mean, cov) for _, (density, mean, cov) in self._runs())
        joint = torch.cat([run.logsumexp(2) for run in runs], 2)
        resp, total = to_numpy(joint.softmax(1)), to_numpy(joint.logsumexp(1).sum(1))
        return self._offers(self.pieces.border[None], total, self.projection.sums(resp)), resp[0]

    def slopes(self) -> Slopes:
        problem, border = self.problem, self.pieces.border
        coef, total = to_tensor(border[None]).requires_grad_(), 0.0
        resp, pulls = np.empty((len(self.pieces.maps), problem.n_rows)), np.zeros((len(border), problem.n_rows))
        for rows, (density, mean, cov) in self._runs():
            nudge = to_tensor(pulls[:, rows]).requires_grad_()
            with torch.enable_grad():
                joint = (density + problem.law(coef).log_inside(mean, cov, nudge)).logsumexp(2)
                if (value := joint.logsumexp(1).sum()).requires_grad:
                    value.backward()
                    pulls[:, rows] = to_numpy(nudge.grad)  # type: ignore[arg-type]
            resp[:, rows], total = to_numpy(joint.detach().softmax(1)[0]), total + value.item()
        terms = np.ones((1, problem.n_rows))
        if problem.split_on is None:
            inputs = np.einsum("kn,kjn->nj", resp, self.projection.terms[:, : problem.data.n_inputs])
            terms = region_terms(inputs - problem.center, problem.quadratic).T
        offer = self._offers(border[None], np.array([total]), self.projection.sums(resp[None]))
        return Slopes(
            offer, 0 * border.ravel() if coef.grad is None else to_numpy(coef.grad).ravel(), resp, pulls, terms
        )

    def of_inputs(self) -> float:
        """The part of the log-likelihood that x alone has."""
        if self._parameters is None:
            return 0.0
        return float(log_evidence(self._parameters.of_inputs(), self.problem.data.samples.of_inputs()).sum())


def profile_of(problem: Problem, pieces: Pieces) -> Profile:
    return SortedProfile(problem, pieces) if problem.is_sorted else SoftProfile(problem, pieces)
