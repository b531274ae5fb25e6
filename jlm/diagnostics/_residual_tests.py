"""Tests of the residuals, each against one way in which a model can be wrong. See docs/diagnosis.md."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import chdtr, chdtrc, fdtrc, ndtr

from jlm._checks import Floats
from jlm._complex import from_real_form
from jlm._tensors import TINY
from jlm._trends import Trend, centred_ranks, ratio_of_ends
from jlm.diagnostics._residuals import RegimeResiduals, Residuals

_FEWEST_VALUES = 20  # for the tests whose distribution is an approximation
_CONSTANT = 1e-12  # a sum of squares in standard units that is only rounding
_LAGS = (1, 2, 3)


class Finding(NamedTuple):
    """A test gives None in place of this if it has too few rows."""

    size: float  # of the departure, in the test's own measure
    p_value: Callable[[], float]  # a function, since a fit asks for it only when the size is large
    outputs: tuple[int, ...] = ()  # those in which it shows
    input: int = 0  # the one along which it shows, if the test has one


def any_of(p_values: Floats, share: float = 1.0) -> float:
    """Šidák's p-value for the smallest of several, which together may use that `share` of a test's level."""
    return float(-np.expm1(p_values.size / share * np.log1p(-min(p_values.min(), 1 - 1e-16))))


def _added_terms(regimes: list[RegimeResiduals], terms: slice) -> Finding | None:
    """F tests in each regime and output. The size is the share of the residual variance that the terms explain."""
    tests = [
        (explained.sum(0), own.regression.left, len(explained), own.dof)
        for own in regimes
        if len(explained := own.regression.explained[terms])
    ]
    if not tests:
        return None
    explained, left, n_terms, dof = (np.array(column).T for column in zip(*tests, strict=True))
    excess = explained - n_terms * left / dof
    p_values = fdtrc(n_terms, dof, explained / n_terms / (left / dof))
    # The size is that of the most significant, since a regime of few rows is always explained well.
    where = np.lexsort((-(explained / left).ravel(), p_values.ravel()))[0]
    return Finding(max(0.0, (excess / (explained + left)).flat[where]), lambda: any_of(p_values))


def slopes(residuals: Residuals) -> Finding | None:
    return _added_terms(residuals.regimes, slice(residuals.data.n_inputs))


def offsets(residuals: Residuals) -> Finding | None:
    return _added_terms(residuals.regimes, slice(residuals.data.n_inputs, residuals.data.n_inputs + 1))


def curvature(residuals: Residuals) -> Finding | None:
    return _added_terms(residuals.regimes, slice(residuals.data.n_inputs + 1, None))


def correlation(residuals: Residuals) -> Finding | None:
    """t tests of each pair of outputs in each regime. The size is the most significant correlation."""
    pairs, found, dof = np.triu_indices(residuals.data.n_outputs, 1), [], []
    for own in residuals.regimes:
        unit = own.standardized / np.linalg.norm(own.standardized, axis=0)
        found.append((unit.T @ unit)[pairs])
        dof.append([own.dof - 1])
    if not found:
        return None
    squares = np.square(found).clip(max=1 - 1e-12)
    p_values = fdtrc(1, dof, dof * squares / (1 - squares))
    where = np.lexsort((-squares.ravel(), p_values.ravel()))[0]
    pair = tuple(int(side[where % len(side)]) for side in pairs)
    return Finding(squares.flat[where] ** 0.5, lambda: any_of(p_values), pair)


def circularity(residuals: Residuals) -> Finding | None:
    """Mauchly's test of each complex output in each regime. The size is the most significant |E r²| / E|r|²."""
    values = [from_real_form(own.values) for own in residuals.regimes if len(own.rows) >= _FEWEST_VALUES]
    if not values:
        return None
    sizes = np.array([np.abs(np.square(own).sum(0)) / np.square(np.abs(own)).sum(0) for own in values])
    dof = np.array([[len(own) - residuals.data.regime_rank] for own in values]).clip(min=1)
    log_p = (dof - 1) / 2 * np.log1p(-np.square(sizes).clip(max=1 - 1e-12))
    return Finding(sizes.flat[log_p.argmin()], lambda: any_of(np.exp(log_p)))


def _unequal(groups: list[Floats], regimes: list[RegimeResiduals]) -> Finding | None:
    """Levene's test on absolute residuals, which heavy tails do not mislead. The size is a ratio of deviations."""
    groups = [group for group in groups if len(group) >= _FEWEST_VALUES // 2]
    if len(groups) < 2:
        return None
    means = [group.mean() for group in groups]

    def p_value() -> float:
        free = sum(own.dof for own in regimes) / sum(len(own.rows) for own in regimes)  # Residuals are not independent.
        return fdtrc(len(groups) - 1, free * sum(map(len, groups)), free * stats.f_oneway(*groups).statistic)

    return Finding(max(means) / max(min(means), TINY), p_value, (int(np.argmax(means)), int(np.argmin(means))))


def unequal_outputs(residuals: Residuals) -> Finding | None:
    values = [own.regression.studentized for own in residuals.regimes]
    return _unequal(list(np.abs(np.concatenate(values)).T), residuals.regimes) if values else None


def unequal_regimes(residuals: Residuals) -> Finding | None:
    return _unequal([np.abs(own.regression.studentized).mean(1) for own in residuals.regimes], residuals.regimes)


def trend(residuals: Residuals, along: Literal["sizes", "inputs"]) -> Trend | None:
    """Absolute residuals over their mean, and the ranks of those columns, each taken within its regime."""
    regimes = [own for own in residuals.regimes if len(own.rows) >= _FEWEST_VALUES // 2]
    if (n_rows := sum(len(own.rows) for own in regimes)) < _FEWEST_VALUES:
        return None
    ranks = np.concatenate([centred_ranks(getattr(own, along)) for own in regimes])
    sizes = np.concatenate([(each := np.abs(own.standardized)) / each.mean(0) for own in regimes])
    return Trend(ranks, sizes, sum(own.dof for own in regimes) / n_rows)


def growth(residuals: Residuals, two_sided: bool) -> Finding | None:
    """The correlation of the absolute residuals with the ranks of the true values' sizes, within regimes and outputs.

    The size is the ratio of the residuals' deviations between the largest third of the values and the smallest.
    """
    if (found := trend(residuals, "sizes")) is None:
        return None
    ranks, sizes, free = found
    if not ((ranks > 1 / 6).any() and (ranks < -1 / 6).any()):
        return None

    def p_value() -> float:
        # Over all orders of the rows, with a row's outputs kept together: their sizes need not be independent.
        variance = ((ranks.T @ ranks) * ((sizes - 1).T @ (sizes - 1))).sum() / len(ranks) / free
        statistic = (ranks * sizes).sum() / (variance + TINY) ** 0.5
        return float(2 * ndtr(-abs(statistic)) if two_sided else ndtr(-statistic))

    return Finding(sizes[ranks > 1 / 6].mean() / max(sizes[ranks < -1 / 6].mean(), TINY), p_value)


def noise_by_input(residuals: Residuals) -> Finding | None:
    """Glejser's test on ranks, of each input and output, as in `growth` but two-sided.

    The size is the larger ratio of the residuals' deviations between the outer thirds of the most significant input.
    """
    if (found := trend(residuals, "inputs")) is None or not (varies := found.ranks.any(0)).any():
        return None
    statistics = found.statistics()
    column, output = map(int, np.unravel_index(statistics.argmax(), statistics.shape))
    ratio = ratio_of_ends(found.ranks[:, column], found.sizes[:, output])
    return Finding(ratio, lambda: any_of(chdtrc(1, statistics[varies])), (output,), column)


def group_levels(residuals: Residuals) -> Finding | None:
    """Analysis of variance of each output by group. The size is the largest correlation within a group."""
    if not residuals.regimes:
        return None
    sizes, means, within = residuals.by_group
    between_dof, within_dof = len(sizes) - len(residuals.regimes), sizes.sum() - len(sizes)
    if between_dof < 1 or within_dof < _FEWEST_VALUES // 2:
        return None
    ratios = (sizes * means**2).sum(0) / between_dof / (within / within_dof + _CONSTANT)
    share = (ratios.max() - 1) / (ratios.max() - 1 + sizes.mean())
    return Finding(max(share, 0.0), lambda: any_of(fdtrc(between_dof, within_dof, ratios)))


def heavy_tails(residuals: Residuals) -> Finding | None:
    """Anscombe and Glynn's test, one-sided. The size is the excess kurtosis."""
    if sum(own.values.size for own in residuals.regimes) < _FEWEST_VALUES:
        return None
    values = np.concatenate([own.standardized for own in residuals.regimes]).ravel()
    squares = values * values
    excess = len(values) * (squares @ squares) / squares.sum() ** 2 - 3
    return Finding(excess, lambda: float(stats.kurtosistest(values, alternative="greater").pvalue))


def autocorrelation(residuals: Residuals) -> Finding | None:
    """Box and Pierce's test of each output, within the sequences. The size is the largest autocorrelation."""
    regimes = residuals.regimes
    if not regimes or not (
        lags := {j: p for j in _LAGS if np.count_nonzero(p := residuals.pairs(j)) >= _FEWEST_VALUES}
    ):
        return None
    series = residuals.in_order([own.standardized for own in regimes])
    counts = np.array([[np.count_nonzero(pairs)] for pairs in lags.values()])
    centring = residuals.correlations_from_centring
    sums = np.array([pairs @ ((series[j:] * series[:-j]).T - centring(j)).T for j, pairs in lags.items()])

    def p_value() -> float:
        # The regression leaves neighbours a covariance of minus their entry in its hat matrix.
        width, labels = max(own.regression.basis.shape[1] for own in regimes), residuals.labels
        bases = (own.regression.basis for own in regimes)
        basis = residuals.in_order([np.pad(own, ((0, 0), (0, width - own.shape[1]))) for own in bases])
        bias = [[(p & (labels[j:] == labels[:-j])) @ (basis[j:] * basis[:-j]).sum(1)] for j, p in lags.items()]
        return any_of(chdtrc(len(lags), (np.square(sums + bias) / counts).sum(0)))

    return Finding(min(1.0, np.abs(sums / counts).max()), p_value)


def persistence(residuals: Residuals) -> Finding | None:
    """The test of runs, one-sided. The size is Cohen's κ between the labels of neighbours."""
    if len(residuals.regimes) < 2 or (n_pairs := (pairs := residuals.pairs(1)).sum()) < _FEWEST_VALUES:
        return None
    labels = residuals.labels
    counts, n_rows, same = np.bincount(labels), len(labels), (pairs & (labels[1:] == labels[:-1])).sum()
    chance, shares = counts @ (counts - 1) / n_rows / (n_rows - 1), counts / n_rows
    variance = n_pairs * (shares @ shares * (1 + shares @ shares) - 2 * np.sum(shares**3))
    # A stay in a rare regime adds two to `same`, so the correction for continuity is 1.
    return Finding(
        (same / n_pairs - chance) / (1 - chance), lambda: ndtr((1 + n_pairs * chance - same) / variance**0.5)
    )


def placed_regimes(residuals: Residuals) -> Finding | None:
    """Analysis of variance of each input by regime. The size is the largest share of variance between the regimes."""
    groups = [own.inputs for own in residuals.regimes]
    if len(groups) < 2 or (dof := sum(map(len, groups)) - len(groups)) < _FEWEST_VALUES:
        return None
    total, within = np.concatenate(groups).var(0) * (dof + len(groups)), sum(own.var(0) * len(own) for own in groups)
    share = (1 - (within + _CONSTANT) / (total + _CONSTANT)).clip(0.0, 1 - 1e-12)
    return Finding(
        share.max(), lambda: any_of(fdtrc(len(groups) - 1, dof, share / (1 - share) * dof / (len(groups) - 1)))
    )


def chi_square(residuals: Residuals, n_coefficients: float) -> Finding | None:
    """Two-sided. The size is χ² over its degrees of freedom."""
    dof = sum(own.values.size for own in residuals.every) - n_coefficients
    if dof < 1:
        return None
    chi2 = sum(np.square(own.values).sum() for own in residuals.every)
    return Finding(chi2 / dof, lambda: min(1.0, 2 * min(chdtr(dof, chi2), chdtrc(dof, chi2))))
