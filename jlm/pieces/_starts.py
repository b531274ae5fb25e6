"""First labels, by cutting the rows along an input, and the pieces that labels give."""

from collections.abc import Iterator
from itertools import islice, permutations

import numpy as np
from scipy.special import chdtri
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from jlm._checks import Floats, Ints
from jlm._silence import ignoring
from jlm.epochs import Costs, Rows, counted_among
from jlm.models import region_terms
from jlm.pieces._climb import normalized
from jlm.pieces._problem import Pieces, Problem
from jlm.pieces._projection import Projection, Sums

_PLACES = 64  # at which a cut is tried
_EXACT_PLACES = 1_000  # or so many, where the cuts are the fit
_TRIMS, _FAR = 4, 0.003  # rounds, and the tail probability of the rows that are left out
_MOST_ORDERS = 720
_MOST_AXES = 8


def _design(problem: Problem, rows: np.ndarray) -> Floats:
    """(n, T + Ny) terms and outputs, for least squares."""
    n_inputs, z = problem.data.n_inputs, problem.z[:, rows]
    outputs = z[n_inputs:-1] / np.sqrt(problem.shape[n_inputs:, None])
    return np.vstack([z[:n_inputs], z[-1:][: problem.data.intercept], outputs]).T


def _positions(problem: Problem, rows: Ints) -> Floats:
    """(D, n) ways to line some rows up for a cut: the inputs, and the directions in which one plane fits worst."""
    if problem.split_on is not None:
        return problem.x[[problem.split_on]][:, rows]
    inputs = problem.x[:, rows].T - problem.x[:, rows].mean(1)
    terms, outputs = np.hsplit(_design(problem, rows), [problem.data.n_terms])
    residuals = outputs - terms @ np.linalg.lstsq(terms, outputs)[0]
    white, found = np.linalg.svd(inputs, full_matrices=False)[0] * np.sqrt(len(rows)), [*inputs.T[:_MOST_AXES]]
    # A kink or a step bends the residuals along its normal (Li 1992), and regimes of unequal spread tilt their size.
    bends = np.einsum("ni,na,nb->iab", residuals, white, white)
    found += [*(white @ np.linalg.eigh((bends @ bends).sum(0))[1][:, -2:]).T]
    found.append(white @ (np.square(residuals).sum(1) @ white))
    # Stairs rise along the normal, and so does their plane.
    found.append(white @ np.linalg.svd(white.T @ outputs)[0][:, 0])
    if problem.quadratic:
        curved = region_terms(white, True)[:, 1:]
        curved = curved - curved.mean(0)
        found += [
            np.square(white).sum(1),
            *np.square(found),
            curved @ np.linalg.lstsq(curved, np.square(residuals).sum(1))[0],
        ]
    return np.array(found if inputs.shape[1] > 1 or problem.quadratic else found[:1])


def cuts(problem: Problem, rows: Ints, n_cuts: int) -> list[tuple[float, Ints]]:
    """For each line-up of some rows, from the best: its cuts' fall in the sum of squares, and their (n,) labels."""
    design, found, n_outputs = _design(problem, rows), [], problem.data.n_outputs
    for position in _positions(problem, rows):
        order = np.argsort(position, kind="stable")
        places = np.flatnonzero(np.diff(position[order]) > 0) + 1
        size = max(_EXACT_PLACES if problem.is_sorted and not problem.joined else _PLACES, 4 * n_cuts)
        places = places[np.unique(np.linspace(0, len(places) - 1, min(size, len(places))).astype(int))]
        costs = Costs(Rows(design[order], problem.data.n_terms, n_outputs), False, 0.0)
        edges = np.r_[0, counted_among(costs, places, n_cuts, problem.min_rows), len(rows)]
        if (np.diff(edges) >= problem.min_rows).all():
            labels = np.empty(len(rows), dtype=np.int64)
            labels[order] = np.arange(n_cuts + 1).repeat(np.diff(edges))
            found.append((float(costs(edges[:1], edges[-1:])[0] - costs(edges[:-1], edges[1:]).sum()), labels))
    return sorted(found, key=lambda cut: -cut[0])


def even(problem: Problem, n_regimes: int) -> Ints:
    """Labels that give each piece as many distinct values of one input."""
    rank = np.unique(problem.x[problem.split_on or 0], return_inverse=True)[1]
    return rank * n_regimes // (rank.max() + 1)


def splits(problem: Problem, labels: Ints) -> Iterator[tuple[float, Ints]]:
    """Each piece cut in two, with the fall in the sum of squares."""
    for k in range(labels.max() + 1):
        if len(rows := np.flatnonzero(labels == k)) >= 2 * problem.min_rows:
            for fall, halves in cuts(problem, rows, 1)[:1]:
                found = labels + (labels > k)
                found[rows] += halves
                yield fall, found


def squares(problem: Problem, rows: np.ndarray) -> float:
    """What least squares leaves of some rows."""
    terms, outputs = np.hsplit(_design(problem, rows), [problem.data.n_terms])
    return float(np.square(outputs - terms @ np.linalg.lstsq(terms.T @ terms, terms.T @ outputs)[0]).sum())


def merges(problem: Problem, labels: Ints, pairs: Ints) -> Iterator[tuple[float, Ints]]:
    """Each of some pairs of pieces as one, with the fall in the sum of squares, which is negative."""
    for k, j in pairs:
        first, second = labels == k, labels == j
        fall = squares(problem, first) + squares(problem, second) - squares(problem, first | second)
        yield fall, np.where(second, k, labels - (labels > j))


def _border(problem: Problem, labels: Ints, n_regimes: int) -> Floats:
    if problem.split_on is not None:
        position = problem.x[problem.split_on] if problem.is_sorted else np.sort(problem.x[problem.split_on])
        edges = np.bincount(labels, minlength=n_regimes).cumsum()[:-1].clip(1, len(labels) - 1)
        return (position[edges - 1] + position[edges]) / 2
    terms = region_terms(problem.x.T - problem.center, problem.quadratic)
    if n_regimes == 1:
        return np.zeros((1, terms.shape[1]))
    with ignoring(ConvergenceWarning):
        fit = LogisticRegression(C=1e4 / len(labels), solver="newton-cholesky", max_iter=20).fit(terms[:, 1:], labels)
    coef = np.column_stack([fit.intercept_, fit.coef_])
    return normalized(np.vstack([0 * coef, coef]) if n_regimes == 2 else coef)


def _numbered(projection: Projection, sums: Sums) -> Ints:
    """The order of the regions that suits a pattern best, if that tells them apart."""
    problem, n_regimes = projection.problem, sums.totals.shape[1]
    if problem.split_on is not None or problem.constraints is None or problem.constraints.prototype is not None:
        return np.arange(n_regimes)
    orders = np.array(list(islice(permutations(range(n_regimes)), _MOST_ORDERS)))
    return orders[projection.step(Sums(*(field[0][orders] for field in sums)), orders).gain.argmax()]


def pieces_of(problem: Problem, labels: Ints, n_regimes: int) -> Pieces:
    """By least squares, which is the first step from Θ = 0.

    Noise puts rows across a jump, and those would turn a piece vertical. So rows far from their piece are left out.
    """
    border, weights = _border(problem, labels, n_regimes), labels == np.arange(n_regimes)[None, :, None]
    level, shape = np.full(n_regimes, problem.known_level or 1.0), (problem.data.n_outputs, problem.data.n_terms)
    flat = Projection(problem, Pieces(np.zeros((n_regimes, *shape)), level, border))
    order = _numbered(flat, flat.sums(1.0 * weights))
    border, kept = border[order] if problem.split_on is None else border, (weights := weights[:, order])
    for _ in range(1 if problem.is_sorted else _TRIMS):
        _, maps, level = flat.step(flat.sums(1.0 * kept), border[None])
        fitted = Projection(problem, Pieces(maps[0], level[0], border))
        level = fitted.step(fitted.sums(1.0 * kept), border[None]).level
        bounds = [np.median(squares[own]) for squares, own in zip(fitted.squares, weights[0], strict=True)]
        kept = weights & (fitted.squares <= chdtri(shape[0], _FAR) / chdtri(shape[0], 0.5) * np.c_[bounds])
    return Pieces(maps[0], level[0], border)
