"""What makes the segments of a record doubtful."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.special import chdtrc, chdtri

from jlm._naming import label
from jlm._trends import centred_ranks, is_gross_trend, plain_trend
from jlm.epochs._record import Record
from jlm.epochs._regimes import Regimes
from jlm.epochs._search import MOST_INFLATION, segments

_DEPENDENT = 1e-7  # of a column's length in a segment: with less left of it, it is a function of the columns before it
_LEVEL = 1e-6  # of the tests that follow
_UNEQUAL = 4.0  # a ratio of variances
_TESTED_ROWS = 1_024  # of each regime


def _rows_of(fit: Regimes, k: int) -> str:
    own = fit.members[k]
    return f"rows {own[0]} to {own[-1]}" if own[-1] - own[0] < len(own) else f"regime {k}"


def check_determined(record: Record, fit: Regimes) -> None:
    """Refuse a fit in which an exact input cannot have a coefficient of its own."""
    shared, n_exact = fit.problem.shared, fit.problem.rows.n_exact
    own = np.flatnonzero(~shared[:n_exact])[::-1]  # The intercept first.
    triangle = np.linalg.qr(fit.triangle[..., own], mode="r")
    dependent = np.abs(np.diagonal(triangle, axis1=1, axis2=2)) <= _DEPENDENT * np.linalg.norm(triangle, axis=1)
    for k, place in np.argwhere(dependent)[:1]:
        raise ValueError(
            f"Column {label('X', record.order[own[place]])} of X is constant in {_rows_of(fit, k)}, or a function of "
            "other inputs there, so that segment cannot determine its coefficient. Name it in shared_coef, or raise "
            "min_length."
        )


def undetermined(fit: Regimes) -> np.ndarray:
    """(K,) the regimes in which some combination of the noisy inputs varies no more than its noise would."""
    rows = fit.without_shared()
    if rows.n_exact == rows.n_terms:
        return np.zeros(len(fit.counts), dtype=bool)
    triangles = np.array([np.linalg.qr(rows.z[own], mode="r") for own in fit.members])
    weakest = np.linalg.svd(triangles[:, rows.n_exact :, rows.n_exact :], compute_uv=False)[:, -rows.n_outputs - 1]
    return weakest**2 < fit.variances * (np.sqrt(chdtri(fit.counts, 0.01)) + rows.n_outputs**0.5) ** 2


def _has_changing_noise(record: Record, fit: Regimes) -> bool:
    """Along a true input or the size of a true output, within the regimes: a variance for each would not mend that."""
    (coef, intercept), inputs = record.maps(fit), record.inputs(fit)
    variances = fit.squares / fit.counts / fit.problem.rows.n_outputs
    noisy = np.flatnonzero(variances > fit.problem.floor)  # The others leave only rounding.
    if not (inputs.size and noisy.size):
        return False
    ranks, residuals = [], []
    for k in noisy:
        rows = fit.members[k][:: 1 + fit.counts[k] // _TESTED_ROWS]
        ranks.append(centred_ranks(np.hstack([inputs[rows], np.abs(inputs[rows] @ coef[k].T + intercept[k])])))
        residuals.append(fit.residuals[rows] / np.sqrt(variances[k]))
    along = plain_trend(np.vstack(ranks), white := np.vstack(residuals), fit.inflation)
    return along is not None and is_gross_trend(along, white)


def _cause_of_changing_noise(record: Record, fit: Regimes, is_free: bool) -> str:
    """A change of slope that the fit lacks leaves such residuals too, and then a free choice removes them."""
    with suppress(ValueError):  # It finds too many segments.
        free = fit if is_free else segments(fit.problem, None)
        if len(free.counts) > len(fit.counts) and not _has_changing_noise(record, free):
            return (
                f"The slopes change within the regimes, and {len(free.counts)} segments with a regime each would "
                "explain that. Fit more changes or regimes."
            )
    in_steps = "" if fit.problem.own_noise else ' If it changes in steps over time, use noise="per_regime".'
    return (
        "The noise changes with an input or with the size of the signal, so the errors are wrong, and the noisiest "
        "rows can pass for changes. Transform the data to even it out, as logarithms do for errors in percent."
        f"{in_steps} Regimes that mix from row to row look the same, and need JumpRegression."
    )


def doubts(record: Record, fit: Regimes, is_free: bool) -> Iterator[str]:
    """The fit `is_free` if it chose the number of changes, with a regime for each segment."""
    n_outputs, squares = fit.problem.rows.n_outputs, np.square(fit.residuals).sum(1) / fit.variances[fit.labels]
    for k in np.flatnonzero(undetermined(fit))[:1]:
        yield (
            f"In {_rows_of(fit, k)} the inputs vary no more than their noise, so the slopes there are not determined. "
            "If the inputs are exact, as time is, use noise_ratio=0."
        )
    if _has_changing_noise(record, fit):
        yield _cause_of_changing_noise(record, fit, is_free)
    if (far := np.flatnonzero(squares > chdtri(n_outputs, _LEVEL / len(squares) ** 0.5))).size:
        yield (
            f"{len(far)} of the rows (the first is row {far[0]}) lie far from their segment. Gross errors and heavy "
            "tails can pass for changes: correct those rows, or raise min_length."
        )
    if not fit.problem.own_noise and len(fit.counts) > 1:  # Bartlett's test
        own, dof = np.maximum(fit.squares / fit.counts / n_outputs, fit.problem.floor), fit.counts * n_outputs
        statistic = dof @ np.log(dof @ own / dof.sum() / own) / fit.inflation
        if own.max() > _UNEQUAL * own.min() and chdtrc(len(own) - 1, statistic) < _LEVEL:
            yield (
                f"The noise's deviation differs {(own.max() / own.min()) ** 0.5:.3g} times between the segments, and a "
                'noisy stretch can pass for changes. Use noise="per_regime".'
            )
    if fit.inflation > MOST_INFLATION and len(fit.epochs):
        yield (
            f"The residuals have an autocorrelation of {fit.autocorrelation:.2f}, so the record wanders, and some of "
            "its changes may be only that. Add lagged outputs as inputs (jlm.lagged), or fit its differences."
        )
