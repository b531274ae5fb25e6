"""First labels, by cutting the rows along an input, and the pieces that labels give."""

from collections.abc import Iterator
from itertools import islice, permutations

import numpy as np
from scipy.special import chdtri
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from jlm._checks import Floats, Ints
from jlm._silence import ignoring
from jlm.initializers import PLACES, Cut, Design
from jlm.models import region_terms
from jlm.pieces._climb import normalized
from jlm.pieces._problem import Pieces, Problem
from jlm.pieces._projection import Projection, Sums

_EXACT_PLACES = 1_000  # at which a cut is tried, where the cuts are the fit
_TRIMS, _FAR = 4, 0.003  # rounds, and the tail probability of the rows that are left out
_MOST_ORDERS = 720
_MOST_AXES = 8


def _positions(problem: Problem, design: Design) -> Floats:
    """(D, n) ways to line some rows up for a cut: the inputs, and the directions in which one plane fits worst."""
    if problem.split_on is not None:
        return design.inputs.T[[problem.split_on]]
    inputs, white = design.inputs - design.inputs.mean(0), design.whitened()
    sizes = np.square(design.residuals()).sum(1)
    tilt = white @ (sizes @ white)  # Regimes of unequal spread tilt the residuals' size.
    found = [*inputs.T[:_MOST_AXES], *design.bends()[-2:], tilt, design.rise()]
    if problem.quadratic:
        curved = region_terms(white, True)[:, 1:]
        curved = curved - curved.mean(0)
        found += [np.square(white).sum(1), *np.square(found), curved @ np.linalg.lstsq(curved, sizes)[0]]
    return np.array(found if inputs.shape[1] > 1 or problem.quadratic else found[:1])


def cuts(problem: Problem, rows: Ints, n_cuts: int) -> list[Cut]:
    """For each line-up of some rows, from the best."""
    design, size = Design.of(problem.data, rows), _EXACT_PLACES if problem.is_sorted and not problem.joined else PLACES
    found = (design.cut(position, n_cuts, problem.min_rows, size) for position in _positions(problem, design))
    return sorted(filter(None, found), key=lambda cut: -cut.fall)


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


def merges(problem: Problem, labels: Ints, pairs: Ints) -> Iterator[tuple[float, Ints]]:
    """Each of some pairs of pieces as one, with the fall in the sum of squares, which is negative."""
    design = Design.of(problem.data)
    for k, j in pairs:
        first, second = labels == k, labels == j
        fall = design.squares(first) + design.squares(second) - design.squares(first | second)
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
