"""Segments that share K regimes: the paper's model, with a minimum dwell."""

import math
from dataclasses import replace

import numpy as np

from jlm._checks import Floats, Ints
from jlm._limits import MAX_RUNNING_SUMS, check_limit
from jlm.epochs._regimes import Problem, Regimes

_MOST_ROUNDS = 50


def running_deviances(fit: Regimes) -> Floats:
    """(K, N + 1) -2 log L of the first n rows, if they were all in regime k."""
    z, n_outputs = fit.problem.rows.z, fit.problem.rows.n_outputs
    check_limit("Rows times regimes", len(z) * len(fit.counts), MAX_RUNNING_SUMS, "Split the record.")
    pairs = zip(fit.normals, fit.variances, strict=True)
    each = [np.square(z @ normal.T).sum(1) / variance + n_outputs * math.log(variance) for normal, variance in pairs]
    return np.pad(np.cumsum(each, 1), ((0, 0), (1, 0)))


def _penalised_path(running: Floats, penalty: float, min_length: int) -> Ints:
    """The best labels at `penalty` for each switch. `opening[k, s]` is the best cost up to s, less running[k, s]."""
    n_rows = running.shape[1] - 1
    opening, least = np.full_like(running, np.inf), np.zeros((len(running), 1))
    opening[:, 0] = 0.0
    for first in range(min_length, n_rows + 1, min_length):
        ends = slice(first, min(first + min_length, n_rows + 1))
        starts = slice(first - min_length, ends.stop - min_length)
        least = np.minimum.accumulate(np.minimum(opening[:, starts], least[:, -1:]), 1)
        opening[:, ends] = (least + running[:, ends]).min(0) + penalty - running[:, ends]
    least = np.minimum.accumulate(opening, 1)
    origin = np.maximum.accumulate(np.where(opening == least, np.arange(n_rows + 1), 0), 1)
    labels, end = np.empty(n_rows, dtype=np.int64), n_rows
    while end:
        k = (least[:, end - min_length] + running[:, end]).argmin()
        start = origin[k, end - min_length]
        labels[start:end], end = k, start
    return labels


def _counted_path(running: Floats, n_changes: int, min_length: int) -> Ints:
    """The best labels with so many switches."""
    n_regimes, n_rows = len(running), running.shape[1] - 1
    check_limit("Rows times regimes times changes", running.size * n_changes, MAX_RUNNING_SUMS, 'Use n_changes="auto".')
    openings = [np.where(np.arange(n_rows + 1) == 0, 0 * running, np.inf)]
    for _ in range(n_changes):
        closed = np.full_like(running, np.inf)
        closed[:, min_length:] = np.minimum.accumulate(openings[-1], 1)[:, :-min_length] + running[:, min_length:]
        first, second = np.partition(closed, 1, axis=0)[:2]
        openings.append(np.where(closed == first, second, first) - running)  # The regime before is another.
    labels, end, following = np.empty(n_rows, dtype=np.int64), n_rows, -1
    for opening in reversed(openings):
        totals = opening[:, : end - min_length + 1] + running[:, end, None]
        totals[np.arange(n_regimes) == following] = np.inf
        following, start = (int(index) for index in np.unravel_index(totals.argmin(), totals.shape))
        labels[start:end], end = following, start
    return labels


def _price(n_rows: int, n_regimes: int, n_changes: int) -> float:
    """Of a switch, in -2 log L: the odds against it under a chain that makes so many."""
    return 2 * math.log((n_regimes - 1) * n_rows / (n_changes + 1))


def _climbed(problem: Problem, labels: Ints, n_regimes: int, n_changes: int | None) -> Regimes | None:
    """The best labels for Θ and the best Θ for the labels, in turns. None if a regime loses all its rows."""
    seen: set[bytes] = set()  # The first labels are not among them, since they need not keep to the minimum length.
    for round_ in range(_MOST_ROUNDS + 1):
        if len(np.unique(labels)) < n_regimes:
            return None
        fit = Regimes.fit(problem, labels)
        if labels.tobytes() in seen or round_ == _MOST_ROUNDS:
            break
        seen |= {labels.tobytes()} if round_ else set()
        if n_changes is None:
            price = _price(len(labels), n_regimes, min(len(fit.epochs), len(labels) // problem.min_length))
            labels = _penalised_path(running_deviances(fit), price * fit.inflation, problem.min_length)
        else:
            labels = _counted_path(running_deviances(fit), n_changes, problem.min_length)
        _, first, labels = np.unique(labels, return_index=True, return_inverse=True)
        labels = first.argsort().argsort()[labels]  # numbered as they first appear
    return replace(fit, converged=fit.converged and round_ < _MOST_ROUNDS)


def merged(fit: Regimes, n_regimes: int) -> Ints:
    """Labels from a fit with more regimes: those that explain most serve as seeds, and the others join them."""
    table = np.square(fit.triangle[:, None] @ fit.normals.mT).sum((2, 3)) / fit.variances
    table += fit.counts[:, None] * fit.problem.rows.n_outputs * np.log(fit.variances)
    seeds, least = list[int](), np.full((len(table), 1), np.inf)
    for _ in range(n_regimes):
        seeds.append(int(np.minimum(table, least).sum(0).argmin()))
        least = np.minimum(least, table[:, seeds[-1:]])
    return table[:, seeds].argmin(1)[fit.labels]


def recurring(problem: Problem, starts: list[Ints], n_regimes: int, n_changes: int | None) -> Regimes:
    """The best fit that these first labels lead to."""
    fits = [fit for labels in starts if (fit := _climbed(problem, labels, n_regimes, n_changes))]
    if not fits:
        raise ValueError(
            f"The record does not show {n_regimes} regimes in segments of at least {problem.min_length} rows: one of "
            "them was left without rows. Lower n_regimes or min_length."
        )
    price = _price(len(problem.rows.z), n_regimes, min(len(fit.epochs) for fit in fits))
    return min(fits, key=lambda fit: fit.deviance + price * len(fit.epochs))
