"""What makes the fit of a lagged system doubtful."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, chdtri

from jlm._checks import Ints
from jlm.signals._curvature import Curvature
from jlm.signals._em import Problem
from jlm.signals._lags import lag_score, refit
from jlm.signals._projection import Projection
from jlm.signals._search import Solution
from jlm.signals._starts import spread_rows
from jlm.signals._structure import NOISE_PLACES, Structure
from jlm.signals._uncertainty import undetermined

_LEVEL = 1e-4  # of each test
_SCREENED_ROWS = 4_096  # on which other structures are tried
_TESTED_LAGS, _LEAST_CORRELATION = 10, 0.05
_UNEQUAL = 2.0  # a ratio of variances
_FEWEST_ROWS = 3  # of a regime, for each term
_EXACT = 1e-14  # a variance in standard units, below which the residuals are rounding


def _autocorrelation(fit: Projection) -> float:
    """The largest of the whitened residuals, or 0 if they pass Box and Pierce's test or all are small."""
    e, lags = fit.innovations, range(1, min(_TESTED_LAGS, fit.counts.sum() // 5) + 1)
    found = np.array([np.einsum("ni,ni->i", e[lag:], e[:-lag]) for lag in lags]) / (np.square(e).sum(0) + 1e-300)
    if not found.size or chdtrc(found.size, fit.counts.sum() * np.square(found).sum()) > _LEVEL:
        return 0.0
    largest = float(found.flat[np.abs(found).argmax()])
    return largest if abs(largest) > _LEAST_CORRELATION else 0.0


def _spelled(structure: Structure) -> str:
    pairs = ("input_lags", structure.input_lags, 0), ("output_lags", structure.output_lags, 1)
    return ", ".join(
        f"{name}={max(lags, default=0) if lags == tuple(range(low, low + len(lags))) else list(lags)}"
        for name, lags, low in pairs[not structure.n_inputs :]
    )


def _preferred(problem: Problem, fit: Projection, others: list[Structure], margin: float) -> Structure | None:
    """The best of `others`, if its score beats that of the fit's own lags by the margin on the rows that all have."""
    skipped = max(own.depth for own in (fit.record.structure, *others))
    problem = replace(problem, record=replace(fit.record, skipped=skipped))
    if len(problem.record.rows) <= _FEWEST_ROWS * len(fit.coef) * max((own.n_terms for own in others), default=np.inf):
        return None
    scores = {own: lag_score(problem, refit(problem, own, fit.labels)) for own in others}
    best = max(scores, key=scores.__getitem__)
    return (
        best if scores[best] > lag_score(problem, Projection(problem.record, fit.coef, fit.labels)) + margin else None
    )


def _other_noise(problem: Problem, fit: Projection) -> str | None:
    """The options that put the noise elsewhere and leave white residuals."""
    record, structure = fit.record, fit.record.structure
    exact = record.noisy & (np.arange(len(record.noisy)) >= structure.n_inputs)
    for place in NOISE_PLACES if structure.output_lags else (structure.noise_at,):
        for noisy in {tuple(own): own for own in (exact, record.noisy)}.values():
            other = replace(problem, record=replace(record, noisy=noisy))
            if not _autocorrelation(refit(other, replace(structure, noise_at=place), fit.labels)):
                ratio = " and noise_ratio=0" if noisy is exact else " and this noise_ratio"
                return f'noise_at="{place}"{ratio * bool(structure.n_inputs)}'
    return None


def _screened(fit: Projection) -> Projection:
    if len(fit.record.rows) <= 2 * _SCREENED_ROWS:
        return fit
    part, samples = fit.record.part(spread_rows(len(fit.record.rows), _SCREENED_ROWS))
    return Projection(part, fit.coef, fit.labels[samples])


def _misfit(problem: Problem, fit: Projection) -> Iterator[str]:
    """The likeliest cause only."""
    part, correlation = _screened(fit), _autocorrelation(fit)
    found = f"The whitened residuals have an autocorrelation of {correlation:.2f}, so Θ and its errors are biased."
    if correlation and _autocorrelation(part) and (options := _other_noise(problem, part)):
        yield f"{found} The noise is not where it was assumed: with {options} they are white."
    elif more := _preferred(problem, part, part.record.structure.neighbours(1), -np.log(_LEVEL)):
        yield f'There are too few lags: {_spelled(more)} fits much better. Use more, or "auto".'
    elif correlation:
        yield f"{found} The noise may be coloured or have another noise_ratio; or add regimes, lags or an intercept."


def _surplus(problem: Problem, fit: Projection) -> Iterator[str]:
    part, others = _screened(fit), fit.record.structure.neighbours(-1)
    if (fewer := _preferred(problem, part, others, 0.0)) and (part is fit or _preferred(problem, fit, [fewer], 0.0)):
        cancel = " Surplus poles and zeros cancel, and are arbitrary." * (fewer == others[0] and len(others) == 3)
        yield (
            f"There are too many lags for the system, or for how richly its input excites it: BIC prefers "
            f'{_spelled(fewer)}.{cancel} Use fewer, or "auto".'
        )


def _uneven_noise(fit: Projection) -> Iterator[str]:
    squares, rows = np.square(fit.innovations), fit.record.rows
    far = np.flatnonzero(squares.sum(1) > fit.variance * chdtri(squares.shape[1], _LEVEL / len(rows)))
    sums = np.array([squares[fit.labels == k].sum(0) for k in np.flatnonzero(fit.counts)])
    counts = np.ones_like(sums) * fit.counts[fit.counts > 0, None]
    remedies = "regimes", "Check noise_ratio, or fit them apart", "outputs", "Rescale y, or give a jlm.Noise"
    for axis, (what, remedy) in (0, remedies[2:]), (1, remedies[:2]):  # Bartlett's test
        own, dof = (sums.sum(axis) + _EXACT) / counts.sum(axis), counts.sum(axis)
        if own.max() > _UNEQUAL * own.min() and chdtrc(len(own) - 1, dof @ np.log(fit.variance / own)) < _LEVEL:
            yield (
                f"The noise's deviation differs {(own.max() / own.min()) ** 0.5:.3g} times between the {what}, against "
                f"what was assumed, so the errors are wrong and Θ may be biased. {remedy}."
            )
            return
    if len(far):
        yield (
            f"{len(far)} of the samples (the first is {far[0]}) lie far from their regime. Gross errors and heavy "
            "tails bias Θ and can pass for regimes: correct them, or cut them out and pass lengths."
        )


def _blurred(solution: Solution) -> Iterator[str]:
    """A row's evidence for a regime takes the true signals at their best, which errs by the regressors' share of noise.

    That matters only in rows whose label is in doubt. The product of the two is about the bias in standard errors.
    """
    if solution.last is not None:
        fit, doubt = solution.projection, 1 - solution.last.responsibilities.max(1)
        noise_share = min(Curvature(fit.noise_gram, fit.curvature.gram).directions()[0].max(initial=0.0), 1.0)
        if doubt.mean() * noise_share * np.sqrt(len(doubt)) > 1:
            yield (
                f"About {doubt.mean():.1%} of the labels are in doubt, and noise is up to {noise_share:.0%} of the "
                "regressors. Together they may bias Θ by a standard error or more. Give labels, or a richer input."
            )


def doubts(solution: Solution, numbers: Ints) -> Iterator[str]:
    """`numbers` (K,) are those that the user knows the regimes by."""
    problem, fit = solution.problem, solution.projection
    thin, weak = fit.counts < _FEWEST_ROWS * fit.coef.shape[2], undetermined(fit)
    for k in np.flatnonzero(thin)[:1]:
        yield f"Regime {numbers[k]} holds only {fit.counts[k]} rows for {fit.coef.shape[2]} terms. Fit fewer regimes or lags."
    for k in np.flatnonzero(weak & ~thin)[:1]:
        yield (
            f"Regime {numbers[k]} has too little excitation for its lags: some combination of its terms varies hardly more "
            "than its noise, so Θ is not determined. Use a richer input, fewer lags, or noise_ratio=0 if u is exact."
        )
    drawn = fit if solution.last is None else Projection(problem.record, fit.coef, solution.drawn_labels)
    misfit = list(_misfit(problem, drawn)) or list(_uneven_noise(drawn)) if fit.variance > _EXACT else []
    yield from misfit or _surplus(problem, drawn)
    if not (misfit or weak.any()):
        yield from _blurred(solution)
