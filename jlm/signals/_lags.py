"""The choice of the lags, by BIC with the labels held."""

from dataclasses import replace

import numpy as np

from jlm._checks import Ints
from jlm._text import Table
from jlm.signals._em import Problem
from jlm.signals._projection import Projection, fit_labelled
from jlm.signals._structure import Structure

_MAX_ITER, _TOL = 20, 0.05  # lags differ by several nats


def refit(problem: Problem, structure: Structure, labels: Ints) -> Projection:
    record = replace(problem.record, structure=structure)
    return fit_labelled(record, labels, labels.max() + 1, _MAX_ITER, _TOL).projection


def lag_score(problem: Problem, fit: Projection) -> float:
    """Up to a constant that all lags share on the same rows."""
    n_rows = fit.counts.sum()
    deviance = fit.cost / problem.variance if problem.variance else n_rows * fit.coef.shape[1] * np.log(fit.variance)
    return -float(deviance + np.count_nonzero(fit.counts) * fit.coef[0].size * np.log(n_rows)) / 2


def best_lags(problem: Problem, labels: Ints, chosen: tuple[bool, bool]) -> tuple[Structure, Table]:
    """Up to the problem's own lags, for whichever of the inputs and the outputs are to be `chosen`.

    Both orders grow together, and then each moves in turn until neither gains.
    """
    widest, scores = problem.record.structure, dict[Structure, float]()
    orders = range(not widest.n_inputs, max(own for own, free in zip(widest.orders, chosen, strict=True) if free) + 1)

    def best_of(start: Structure, of_inputs: bool, of_outputs: bool) -> Structure:
        for own in (start.up_to(n if of_inputs else None, n if of_outputs else None) for n in orders):
            if own not in scores:
                scores[own] = lag_score(problem, refit(problem, own, labels))
        return max(scores, key=scores.__getitem__)

    best, last = best_of(widest, *chosen), None
    while best != last:
        last, best = best, best_of(best_of(best, chosen[0], False), False, chosen[1])
    tried = sorted(scores, key=scores.__getitem__, reverse=True)
    of_inputs, of_outputs = np.array([own.orders for own in tried]).T
    behind = np.array([2 * (scores[best] - scores[own]) for own in tried])
    return best, Table(input_lags=of_inputs, output_lags=of_outputs, bic_above_best=behind)
