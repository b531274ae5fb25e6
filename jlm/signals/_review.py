"""What makes the fit of a lagged system doubtful."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import chdtrc, chdtri

from jlm._checks import Floats, Ints
from jlm._trends import centred_ranks, is_gross_trend, plain_trend
from jlm.diagnostics import gain_of_trend
from jlm.search import CLOSE
from jlm.signals._projection import Projection
from jlm.signals._rivals import ROWS_PER_TERM, Rivals
from jlm.signals._search import Solution

_LEVEL = 1e-4  # of each test
_TESTED_LAGS, _LEAST_CORRELATION = 10, 0.05
_UNEQUAL = 2.0  # a ratio of variances
_TESTED_ROWS = 8_192
_EXACT = 1e-14  # a variance in standard units, below which the residuals are rounding
_RARE = 0.1  # a share of the rows
_DOMINANT = 0.25  # a share of the cost, past which a few rows decide every comparison of options
_GROSS = "Gross errors and bursts of noise bias Θ and can pass for regimes: mend them, or cut them out by lengths."


def _autocorrelation(fit: Projection) -> float:
    """The largest of the whitened residuals, or 0 if they pass Box and Pierce's test or all are small."""
    e, lags = fit.innovations, range(1, min(_TESTED_LAGS, fit.counts.sum() // 5) + 1)
    found = np.array(
        [np.einsum("ni,ni->i", e[lag:], e[:-lag]) / (np.square(e).sum(0) + 1e-300) for lag in lags] if lags else []
    )
    if not found.size or chdtrc(found.size, fit.counts.sum() * np.square(found).sum()) > _LEVEL:
        return 0.0
    largest = float(found.flat[np.abs(found).argmax()])
    return largest if abs(largest) > _LEAST_CORRELATION else 0.0


def _brief_regimes(solution: Solution, numbers: Ints) -> Iterator[str]:
    """One bad sample spoils every row that holds it, and a regime can be spent on those."""
    if solution.last is not None and solution.problem.markov:
        fit, stays = solution.projection, 1 / (1 - solution.system.transition.diagonal() + 1e-300)
        for k in np.flatnonzero((stays < fit.record.structure.depth + 2) & (fit.counts < _RARE * fit.counts.sum())):
            yield f"Regime {numbers[k]} is rare, and a stay in it is only {stays[k]:.1f} samples long. {_GROSS}"


def _far_rows(fit: Projection, least_share: float) -> Iterator[str]:
    """If they make up more than that share of the cost."""
    squares = np.square(fit.innovations).sum(1)
    far = np.flatnonzero(squares > fit.variance * chdtri(fit.coef.shape[1], _LEVEL / fit.counts.sum()))
    if squares[far].sum() > least_share * fit.cost:
        yield f"{len(far)} of the samples (the first is {far[0]}) lie far from their regime. {_GROSS}"


def _unequal_noise(fit: Projection) -> Iterator[str]:
    """By Bartlett's test."""
    sums = np.array([np.square(fit.innovations[fit.labels == k]).sum(0) for k in np.flatnonzero(fit.counts)])
    counts = np.ones_like(sums) * fit.counts[fit.counts > 0, None]
    remedies = {
        "outputs": "Rescale y, or give a jlm.Noise.",
        "regimes": 'Check noise_ratio; for noise in the equation, JumpRegression has noise="per_regime".',
    }
    for axis, (what, remedy) in enumerate(remedies.items()):
        own, dof = (sums.sum(axis) + _EXACT) / counts.sum(axis), counts.sum(axis)
        if own.max() > _UNEQUAL * own.min() and chdtrc(len(own) - 1, dof @ np.log(fit.variance / own)) < _LEVEL:
            yield (
                f"The noise's deviation differs {(own.max() / own.min()) ** 0.5:.3g} times between the {what}, against "
                f"what was assumed, so the errors are wrong and Θ may be biased. {remedy}"
            )


def _under_drawn_labels(solution: Solution) -> Projection:
    fit = solution.projection
    return fit if solution.last is None else Projection(fit.record, fit.coef, solution.drawn_labels)


def _noise_trend(fit: Projection) -> tuple[Floats, Floats] | None:
    """The ranks of the true term, or of the output's size, along which Glejser's test finds the noise to change.

    The innovations of the same rows come with them.
    """
    rows = fit.record.rows[:: 1 + len(fit.record.rows) // _TESTED_ROWS]
    terms = fit.record.terms_of(fit.signals)[:, rows]
    fitted = np.einsum("nij,jn->in", fit.coef[fit.labels[rows]], terms)
    ranks = plain_trend(centred_ranks(np.vstack([terms, np.abs(fitted)]).T), fit.innovations[rows])
    return None if ranks is None else (ranks, fit.innovations[rows])


def _has_changing_noise(solution: Solution, fit: Projection, fewer: Sequence[Solution]) -> bool:
    """Grossly so in the fit's own residuals, or enough in those of fewer regimes that these would score better."""
    if (found := _noise_trend(fit)) and is_gross_trend(*found):
        return True
    memory, n_rows = solution.memory, len(fit.record.rows)
    return any(
        other.score(memory) + gain_of_trend(*found).score(n_rows) > solution.score(memory) + CLOSE
        for other in fewer
        if (found := _noise_trend(_under_drawn_labels(other)))
    )


def _misfits(solution: Solution, rivals: Rivals, numbers: Ints, fewer: Sequence[Solution]) -> Iterator[str]:
    """The likeliest cause first."""
    fit = _under_drawn_labels(solution)
    correlation = _autocorrelation(fit)
    yield from _far_rows(fit, _DOMINANT)
    if better := rivals.better(is_suspect=bool(correlation)):
        yield better
    if _has_changing_noise(solution, fit, fewer):
        yield (
            "The noise changes with the level of the signals, so the errors are wrong, and regimes can imitate it. "
            "Transform y, as by a logarithm, or fit the rows of jlm.lagged by JumpRegression, which has error_cov and "
            "noise_power."
        )
    yield from _brief_regimes(solution, numbers)
    yield from _far_rows(fit, 0.0)
    yield from _unequal_noise(fit)
    if correlation:
        yield (
            f"The whitened residuals have an autocorrelation of {correlation:.2f}, so Θ and its errors are biased. "
            "The noise may be coloured or have another noise_ratio, or the system may not be linear."
        )


def doubts(solution: Solution, numbers: Ints, fewer: Sequence[Solution]) -> Iterator[str]:
    """`numbers` (K,) are those that the user knows the regimes by, and `fewer` the search's fits of a smaller K."""
    fit, rivals = solution.projection, Rivals(solution)
    thin = fit.counts < ROWS_PER_TERM * fit.coef.shape[2]
    misfit = next(_misfits(solution, rivals, numbers, fewer), None) if fit.variance > _EXACT else None
    if cause := misfit or rivals.fewer_lags():
        yield cause
    for k in np.flatnonzero(thin)[:1]:
        yield f"Regime {numbers[k]} has only {fit.counts[k]} rows for its terms. Fit fewer regimes or lags."
    for k in np.flatnonzero(fit.undetermined & ~thin)[:1]:
        yield (
            f"Regime {numbers[k]} has too little excitation for its lags: some combination of its terms varies hardly "
            "more than its noise, so Θ is not determined. Use a richer input or fewer lags."
        )
