"""Where each epoch may lie, and whether there is any change at all."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import stats
from scipy.special import chdtrc, ndtr, softmax

from jlm._checks import Floats, Ints
from jlm.epochs._recurring import running_deviances
from jlm.epochs._regimes import Regimes
from jlm.epochs._search import costs_of, unit_of


def epoch_distributions(fit: Regimes) -> Iterator[tuple[Ints, Floats]]:
    """For each epoch: the rows between its neighbours, and their probabilities under a flat prior.

    The two segments are fitted again for each row, unless their regimes have other segments to rest on.
    """
    edges, min_length = np.r_[0, fit.epochs, len(fit.labels)], fit.problem.min_length
    if len(fit.counts) == len(edges) - 1:
        costs, unit = costs_of(fit), unit_of(fit)
        for start, end in zip(edges[:-2], edges[2:], strict=True):
            rows, values = costs.of_splits(start, end, min_length)
            yield rows, softmax(-values / unit / 2)
        return
    running = running_deviances(fit) / fit.inflation
    for start, epoch, end in zip(edges[:-2], edges[1:-1], edges[2:], strict=True):
        rows = np.arange(start + min_length, end - min_length + 1)
        yield rows, softmax((running[fit.labels[epoch], rows] - running[fit.labels[start], rows]) / 2)


def shortest_interval(rows: Ints, probabilities: Floats, epoch: int, level: float) -> tuple[int, int]:
    """That holds `epoch` and `level` of the probability. Of equally short ones, the one that holds most."""
    below, place = np.r_[0.0, probabilities.cumsum()], epoch - rows[0]
    lows = np.arange(place + 1)
    highs = np.maximum(below.searchsorted(below[lows] + level * below[-1]), place + 1)
    lows, highs = lows[highs < len(below)], highs[highs < len(below)]
    best = np.lexsort((below[lows] - below[highs], highs - lows))[0]
    return int(rows[lows[best]]), int(rows[highs[best] - 1])


def no_change_p_value(fit: Regimes) -> float:
    """Of the largest likelihood ratio for one change, with the autocorrelation that `fit` leaves.

    Its tail is that of James, James and Siegmund (1992), with Siegmund and Yakir's form of the overshoot.
    """
    problem, n_rows = fit.problem, len(fit.labels)
    if n_rows < 2 * problem.min_length:
        return 1.0
    costs, size = costs_of(Regimes.fit(problem, 0 * fit.labels)), problem.n_own
    rows, values = costs.of_splits(0, n_rows, problem.min_length)
    whole, least = costs(np.array([0]), np.array([n_rows]))[0], values.min()
    if problem.own_noise or problem.variance is not None:
        statistic = (whole - least) / (problem.variance or 1.0)
    else:
        cells = n_rows * problem.rows.n_outputs
        statistic = (cells - 1.5 * size - 1) * math.log(
            max(whole, cells * problem.floor) / max(least, cells * problem.floor)
        )
    statistic /= fit.inflation
    # The approximation rises again toward small statistics, where any change is as likely as none.
    if statistic <= size + 2:
        return 1.0
    steps = n_rows / (rows * (n_rows - rows))
    half = np.sqrt(statistic * steps) * (1 - size / statistic) / 2
    overshoot = (ndtr(half) - 0.5) / half / (half * ndtr(half) + stats.norm.pdf(half))
    crossings = statistic * stats.chi2.pdf(statistic, size) * (1 - size / statistic) * (steps * overshoot).sum()
    return float(min(1.0, -math.expm1(-crossings) + chdtrc(size, statistic)))
