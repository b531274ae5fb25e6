"""Structures compared with the labels held, and the choice of the lags."""

from dataclasses import replace
from itertools import product

import numpy as np

from jlm._checks import Ints
from jlm._text import Table
from jlm.signals._contexts import Filters, contexts
from jlm.signals._em import Problem
from jlm.signals._projection import Projection, fit_labelled
from jlm.signals._record import Record
from jlm.signals._structure import Structure
from jlm.signals._windows import Windows

_MAX_ITER, _TOL = 10, 0.05  # structures differ by several nats
MEMORY = 12  # the same for all that are compared


def refit(record: Record, labels: Ints) -> Projection:
    return fit_labelled(record, labels, labels.max() + 1, _MAX_ITER, _TOL).projection


def _penalty(structure: Structure, labels: Ints) -> float:
    return len(np.unique(labels)) * structure.n_outputs * structure.n_terms * np.log(len(labels)) / 2


def held_score(fit: Projection, variance: float | None) -> float:
    """The log-likelihood of y given u and the labels, less BIC's penalty for Θ."""
    record, states = fit.record, contexts(len(fit.coef), 1, MEMORY)
    labels, windows = fit.labels[record.rows], Windows(record, MEMORY)
    used, context = np.unique(states.along(labels, record.openings), return_inverse=True)
    matrix, log_peak = Filters(record, fit.coef, states.labels[used]).predictive(windows, variance or fit.variance)
    errors = np.einsum("niw,nw->ni", matrix[context], windows.values)
    return float(log_peak[context].sum() - np.vdot(errors, errors) / 2 - _penalty(record.structure, labels))


def best_lags(problem: Problem, labels: Ints, chosen: tuple[bool, bool]) -> tuple[Structure, Table]:
    """Up to the problem's own lags, for whichever of the inputs and the outputs are to be `chosen`.

    The smallest come first. The search ends when even the fit of the longest lags could not pay for the next.
    """
    widest, of_rows = problem.record.structure, labels[problem.record.rows]
    orders = (range(most + 1) if free else [None] for most, free in zip(widest.orders, chosen, strict=True))
    structures = [own for own in (widest.up_to(*pair) for pair in product(*orders)) if own.input_lags + own.output_lags]

    def score(structure: Structure) -> float:
        return held_score(refit(replace(problem.record, structure=structure), labels), problem.variance)

    scores, n_terms = {widest: score(widest)}, 0
    for own in sorted(structures, key=lambda own: own.n_terms)[:-1]:
        ceiling = max(value + _penalty(other, of_rows) for other, value in scores.items())
        # A rich fit can be poor, so the sizes up to one past the best so far are tried in any case.
        if own.n_terms > n_terms and ceiling - _penalty(own, of_rows) < max(scores.values()):
            break
        scores[own] = score(own)
        n_terms = max(scores, key=scores.__getitem__).n_terms + max(widest.n_inputs, widest.n_outputs)
    tried = sorted(scores, key=scores.__getitem__, reverse=True)
    of_inputs, of_outputs = np.array([own.orders for own in tried]).T
    bic = -2 * np.array([scores[own] for own in tried])
    return tried[0], Table(input_lags=of_inputs, output_lags=of_outputs, bic_above_best=bic - bic[0])
