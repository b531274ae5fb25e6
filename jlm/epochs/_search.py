"""The epochs of a record in which each change brings a new regime, and the choice of their number."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from jlm._checks import Ints
from jlm._limits import MAX_SEGMENTS, check_limit
from jlm.epochs._costs import Costs
from jlm.epochs._partition import counted, is_exact, penalised, penalised_among
from jlm.epochs._regimes import Problem, Regimes

_LEVEL = 0.02
# That of AR(0.8). Any change can pass for noise that wanders more, so the choice allows for no more, and warns.
MOST_INFLATION = 9.0
_MOST_ROUNDS = 20


def labels_of(epochs: Ints, n_rows: int) -> Ints:
    return np.arange(len(epochs) + 1).repeat(np.diff(epochs, prepend=0, append=n_rows))


def costs_of(fit: Regimes) -> Costs:
    """With the shared coefficients held at those of the fit."""
    return Costs(fit.without_shared(), fit.problem.own_noise, fit.problem.floor)


def unit_of(fit: Regimes, most_inflation: float = np.inf) -> float:
    """What a difference of 1 in -2 log L is in the cost, allowing for autocorrelation."""
    variance = 1.0 if fit.problem.own_noise else fit.variances[0] * fit.variance_factor[0]
    return min(fit.inflation, most_inflation) * variance


def _price(problem: Problem) -> float:
    """Of a change, in -2 log L: what chance exceeds at any of the N rows with a probability of `_LEVEL` at most."""
    return float(chdtri(problem.n_own, _LEVEL / len(problem.rows.z)))


def _first_unit(problem: Problem, costs: Costs) -> float:
    """The noise's variance in short windows, most of which hold no change."""
    if problem.own_noise or problem.variance is not None:
        return problem.variance or 1.0
    length = min(costs.n_rows, 4 * costs.rows.n_terms + 6)
    starts, dof = np.arange(0, costs.n_rows - length + 1, length), (length - costs.rows.n_terms) * costs.rows.n_outputs
    return max(float(np.median(costs.squares(starts, starts + length)) / chdtri(max(dof, 1), 0.5)), problem.floor)


def _fitted(problem: Problem, epochs: Ints) -> Regimes:
    return Regimes.fit(problem, labels_of(epochs, len(problem.rows.z)))


def _chosen(problem: Problem, costs: Costs, unit: float) -> Regimes:
    """The noise and its autocorrelation set the penalty, and rest on the epochs. So the two take turns.

    They start from too many changes: with too few, the missing ones would pass for autocorrelation.
    """
    price, min_length = _price(problem), problem.min_length
    fit = _fitted(problem, candidates := penalised(costs, price * unit, min_length))
    if not len(candidates) and unit_of(fit, MOST_INFLATION) >= unit:
        return fit
    for on_all_rows in (False, True, False):
        for _ in range(1 if on_all_rows else _MOST_ROUNDS):
            penalty, before = price * unit_of(fit, MOST_INFLATION), fit.epochs
            if on_all_rows:
                epochs = candidates = penalised(costs, penalty, min_length)
            else:
                epochs = penalised_among(costs, candidates, penalty, min_length)
            if np.array_equal(epochs, before):
                break
            fit = _fitted(problem, epochs)
    return fit


def _best(problem: Problem, costs: Costs, n_changes: int | None) -> Regimes:
    unit = _first_unit(problem, costs)
    if n_changes is None:
        fit = _chosen(problem, costs, unit)
        check_limit("The number of segments", len(fit.counts), MAX_SEGMENTS, "Raise min_length, or split the record.")
        return fit
    is_plain = n_changes <= 1 or is_exact(costs)
    likely = np.zeros(0, dtype=int) if is_plain else _chosen(problem, costs, unit).epochs
    return _fitted(problem, counted(costs, n_changes, problem.min_length, likely))


def segments(problem: Problem, n_changes: int | None) -> Regimes:
    """With so many changes, or with their number chosen.

    Shared coefficients take turns with the epochs (Bai and Perron 2003): from those of a fit in which every
    coefficient changes, and from those of no change.
    """
    free = problem._replace(shared=np.zeros_like(problem.shared))
    fit = _best(free, Costs(problem.rows, problem.own_noise, problem.floor), n_changes)
    if not problem.shared.any():
        return fit
    found = []
    for epochs in (fit.epochs, fit.epochs[:0]):
        fit, seen = _fitted(problem, epochs), list[list[int]]()
        while len(seen) < _MOST_ROUNDS and (not seen or seen[-1] not in seen[:-1]):
            fit = _best(problem, costs_of(fit), n_changes)
            seen.append(fit.epochs.tolist())
        found.append(replace(fit, converged=fit.converged and seen[-1] in seen[:-1]))
    price = _price(problem) * min(fit.inflation for fit in found)
    return min(found, key=lambda fit: fit.deviance + price * len(fit.epochs))
