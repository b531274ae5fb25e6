"""Each row projected onto each piece, and the step of total least squares that any weights on those give."""

from typing import NamedTuple

import numpy as np

from jlm._checks import Floats
from jlm.pieces._problem import Pieces, Problem

_RIDGE = 1e-13  # relative to a matrix's trace. It only shortens steps in directions that no row informs.
_PRIOR_ROWS = 2.0  # of pure input noise. It is the α of Fuller (1987), and moves Θ by the order of 1 / N.
_STEEPEST_FALL = 0.1  # of a scatter beyond error bars in one step, since its optimum may be 0
_MOST_TRUSTED = 0.1  # of the gain that such a step promises, which is no lower bound


class Sums(NamedTuple):
    """Over each piece's rows, for B borders."""

    scatter: Floats  # (B, K, T + Ny, T + Ny) of `Projection.vectors`
    totals: Floats  # (B, K, 3 or 5) of `Projection.scalars`


class Step(NamedTuple):
    """For B borders."""

    gain: Floats  # (B,) in log-likelihood, at least
    maps: Floats  # (B, K, Ny, T)
    level: Floats  # (B, K)


def _ridged(matrices: Floats) -> Floats:
    size = np.einsum("...ii->...", matrices)[..., None, None]
    return matrices + (_RIDGE * size + 1e-100) * np.eye(matrices.shape[-1])


def _times(matrices: Floats, vectors: Floats) -> Floats:
    """(K, N or 1, a, b) matrices to (K, b, N) vectors."""
    return matrices[:, 0] @ vectors if matrices.shape[1] == 1 else np.einsum("knab,kbn->kan", matrices, vectors)


class Projection:
    """A row's score is V⁻¹ r tᵀ, with r its residual, V the covariance of that, and t its projected terms.

    Within a piece r is independent of t, whatever the inputs' density is. So that density cannot bias Θ.
    Full maximum likelihood would use it, and any error in it would show on many rows.
    """

    def __init__(self, problem: Problem, pieces: Pieces) -> None:
        self.problem, self.pieces = problem, pieces
        (n_regimes, n_outputs, n_terms), n_inputs, z = pieces.maps.shape, problem.data.n_inputs, problem.z
        normal = np.concatenate([-pieces.maps[..., :n_inputs], np.tile(np.eye(n_outputs), (n_regimes, 1, 1))], 2)
        noise = pieces.level[:, None, None, None] * np.diag(problem.shape)
        noise = noise if problem.errors is None else noise + problem.errors
        cross = noise @ normal[:, None].mT
        cov = normal[:, None] @ cross
        self.precision = 1 / cov if n_outputs == 1 else np.linalg.inv(cov)  # (K, N or 1, Ny, Ny)
        self._noise, self._cross = noise[..., :n_inputs, :n_inputs], cross[:, :, :n_inputs]
        residual = normal @ z[:-1] - (pieces.maps[..., -1:] if problem.data.intercept else 0.0)
        self.weighed = _times(self.precision, residual)  # (K, Ny, N)
        self.terms = np.ones((n_regimes, n_terms, problem.n_rows))
        self.terms[:, :n_inputs] = problem.x - _times(self._cross, self.weighed)
        self.squares = squares = (residual * self.weighed).sum(1)
        # Hard labels profile the true inputs out, which leaves the noise's own volume and not the residual's.
        volume = n_outputs * np.log(pieces.level)[:, None] if problem.errors is None else np.linalg.slogdet(cov)[1]
        scalars = [np.ones_like(squares), squares, -(squares + volume) / 2]
        self.vectors = np.concatenate([self.terms, self.weighed], 1)  # (K, T + Ny, N)
        self._typical = self.precision[:, 0]
        self._prior = np.zeros((n_regimes, n_terms, n_terms))
        self._prior[:, :n_inputs, :n_inputs] = _PRIOR_ROWS * (n_regimes > 1) * np.median(self._noise, 1)
        if problem.errors is not None:  # A row's precision is taken as a multiple of a typical one, for the steps.
            factor = np.exp(-volume / n_outputs)
            self._typical = (self.precision / factor[..., None, None]).mean(1)
            self._prior *= np.median(factor, 1)[:, None, None]
            self.vectors[:, :n_terms] *= np.sqrt(factor)[:, None]
            self.vectors[:, n_terms:] /= np.sqrt(factor)[:, None]
            share = self.precision * (shape := problem.shape[n_inputs:])
            seen = (self.weighed**2 * shape[:, None]).sum(1) - np.einsum("knii->kn", share)
            scalars += [seen / 2, (share * share.mT).sum((2, 3)) / 2]
        self.scalars = np.stack(scalars, 1)  # (K, ., N) 1, χ², log-density; the level's score and information

    @property
    def log_density(self) -> Floats:
        """(K, N) of y given exact inputs, up to a constant."""
        return self.scalars[:, 2]

    @property
    def spread(self) -> Floats:
        """(K, N or 1, Nd, Nd) the covariance of the projected inputs about the true ones."""
        return self._noise - self._cross @ self.precision @ self._cross.mT

    def sums(self, resp: Floats, rows: slice = slice(None)) -> Sums:
        """For (B, K, n) weights on some rows."""
        vectors = self.vectors[..., rows]
        return Sums((resp[:, :, None] * vectors) @ vectors.mT, (self.scalars[..., rows] @ resp[..., None])[..., 0])

    def step(self, sums: Sums, borders: Floats) -> Step:
        """Gauss-Newton within the constraints, which is exact for exact inputs. Then the noise's level."""
        maps, (terms, gradient) = self.pieces.maps, self._blocks(sums)
        if self.problem.design(len(maps)) is None:
            change = np.linalg.inv(self._typical) @ np.linalg.solve(_ridged(terms), gradient.mT).mT
        else:
            change = self._constrained(sums, borders)[0]
        gains = (change * (gradient - self._typical @ change @ terms / 2)).sum((2, 3))
        gain, level = self._level(sums.totals, gains)
        return Step(gains.sum(1) + gain, maps + change, level)

    def slide(self, sums: Sums, borders: Floats, maps: Floats, free: np.ndarray) -> Floats:
        """(B, K - 1) the Gauss-Newton step of joined pieces' thresholds, of those that are `free`."""
        return self._constrained(sums, borders, joint_slopes(maps, self.problem.split_on) * free[:, None])[1]

    def _blocks(self, sums: Sums) -> tuple[Floats, Floats]:
        """Σ t tᵀ and the gradient. A prior that is flat in the angle keeps narrow pieces from going vertical."""
        maps, n_terms = self.pieces.maps, self.pieces.maps.shape[2]
        terms, gradient = sums.scatter[..., :n_terms, :n_terms], sums.scatter[..., n_terms:, :n_terms]
        return terms + self._prior, gradient - self._typical @ maps @ self._prior

    def _constrained(self, sums: Sums, borders: Floats, slopes: Floats | None = None) -> tuple[Floats, Floats]:
        """The changes of the maps, and of the thresholds if the joints' `slopes` in those are given."""
        maps, (terms, gradient) = self.pieces.maps, self._blocks(sums)
        design = self.problem.design(len(maps))
        assert design is not None
        flat, size, n_borders = design.reshape(-1, design.shape[2]), design.shape[2], len(terms)
        blocks = self._typical[:, :, None, :, None] * terms[:, :, None, :, None, :]
        blocks = blocks.reshape(n_borders, len(maps), *[design.shape[1]] * 2)
        matrix = flat.T @ (blocks @ design).reshape(n_borders, *flat.shape)
        right = gradient.reshape(n_borders, -1) @ flat
        if self.problem.joined:  # Lagrange's conditions, with the thresholds' steps after the parameters.
            gaps, unit = joints(borders, maps.shape, self.problem.split_on), np.einsum("bii->b", matrix)[:, None]
            ties = gaps @ flat if slopes is None else np.concatenate([gaps @ flat, slopes], 2)
            whole = np.zeros((n_borders, *[sum(ties.shape[1:])] * 2))
            whole[:, :size, :size] = matrix / unit[..., None]
            whole[:, ties.shape[2] :, : ties.shape[2]], whole[:, : ties.shape[2], ties.shape[2] :] = ties, ties.mT
            matrix = whole + _RIDGE * np.diag(np.repeat([1.0, -1.0], ties.shape[:0:-1]))
            right = np.hstack([right / unit, np.zeros((n_borders, ties.shape[2] - size)), -gaps @ maps.ravel()])
        solved = np.linalg.solve(matrix if self.problem.joined else _ridged(matrix), right[..., None])[..., 0]
        change: Floats = (solved[:, :size] @ flat.T).reshape(n_borders, *maps.shape)
        return change, solved[:, size : size + len(maps) - 1].astype(float)

    def _level(self, totals: Floats, gains: Floats) -> tuple[Floats, Floats]:
        problem, level = self.problem, self.pieces.level * np.ones_like(gains)
        if problem.known_level is not None:
            return 0 * gains[:, 0], level
        if not problem.own_noise:
            totals, gains = totals.sum(1, keepdims=True), gains.sum(1, keepdims=True)
        old = level[:, : totals.shape[1]]
        if problem.errors is None:
            cells = np.maximum(totals[..., 0] * problem.data.n_outputs, 1e-9)
            squares = np.maximum(totals[..., 1] - 2 * gains, _RIDGE * totals[..., 1])
            new = np.maximum(old * squares / cells, problem.floor)
            gain = (squares * (1 - old / new) - cells * np.log(new / old)) / 2
        else:
            score, information = totals[..., 3], np.maximum(totals[..., 4], 1e-100)
            new = np.maximum(old + score / information, np.maximum(_STEEPEST_FALL * old, problem.floor))
            gain = np.minimum((new - old) * (score - information * (new - old) / 2), _MOST_TRUSTED)
        return gain.sum(1), new * np.ones_like(level)


def joints(thresholds: Floats, shape: tuple[int, ...], split_on: int | None) -> Floats:
    """(B, (K - 1) · Ny, K · Ny · T) from flattened maps to each output's jump at each of (B, K - 1) thresholds."""
    n_regimes, n_outputs, n_terms = shape
    point = np.zeros((*thresholds.shape, n_terms))
    point[..., split_on], point[..., -1] = thresholds, 1.0
    sides = np.diff(np.eye(n_regimes), axis=0)[:, None, :, None] * np.eye(n_outputs)[:, None]
    return (sides[..., None] * point[:, :, None, None, None]).reshape(len(point), -1, n_regimes * n_outputs * n_terms)


def joint_slopes(maps: Floats, split_on: int | None) -> Floats:
    """((K - 1) · Ny, K - 1) the derivatives of those jumps in the thresholds."""
    bends = np.diff(maps[..., split_on], axis=0)
    return (bends[..., None] * np.eye(len(bends))[:, None]).reshape(bends.size, len(bends))
