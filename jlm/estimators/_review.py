"""What the user of a JumpRegression is warned of. docs/diagnosis.md lists it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from jlm._checks import Ints
from jlm._tensors import one_hot, to_numpy
from jlm._warnings import warn
from jlm.diagnostics import (
    Screening,
    collapsed_but_better,
    copied_input,
    implausible_noise_ratio,
    look_like_inverse_variances,
    other_optimum,
    overruled,
    review,
    separate_regions,
    shared_noise,
    switches_from_smooth_inputs,
    thin_regimes,
)
from jlm.estimators._idle import idle_options
from jlm.estimators._refits import Refitter
from jlm.estimators._results import FitResult, SingleFit
from jlm.search import Candidates, has_twins, may_have_twins
from jlm.uncertainty import blur_warning, border_blur, undetermined_slopes

_BETTER = 1.0  # in the score
_REFIT_PASSES = 40  # a remedy that is clearly better shows it early
# By check: a cause that regimes can hide from the residuals, and the options that model it.
_HIDDEN: dict[str, tuple[str, dict[str, Any]]] = {
    "offsets": ("an offset", {"fit_intercept": True}),
    "correlated outputs": ("correlated outputs", {"noise": "full"}),
}
# And those that can raise the choice of K.
_IMITATED = {
    "heavy tails": ("heavy tails", {"tails": "student"}),
    "correlated outputs": _HIDDEN["correlated outputs"],
    "unequal regimes": ("regimes of unequal noise", {"noise": "per_regime"}),
    "unequal outputs": ("outputs of unequal noise", {"noise": "full"}),
}


def warn_of_doubts(est: Any, result: FitResult) -> None:
    optimum = result.optima
    assert optimum is not None
    warn(_unfinished(est, result), ConvergenceWarning)
    warn(_too_few_orders(result))
    if optimum.sound[0]:
        warn(thin_regimes(result.data, optimum.counts[0]))
        warn(_never_return(result))
    is_clear = warn_of_model(est, result, redundancy=True)
    if optimum.sound[0]:
        warn(_rivals(result, is_clear))


def warn_of_model(est: Any, result: FitResult, redundancy: bool = False) -> bool:
    """Of the options and the model, which a posterior shares. Returns whether the fit is a maximum without a flaw."""
    warn(idle_options(est, result))
    optimum, data = result.optima, result.data
    assert optimum is not None
    at_maximum = optimum.moments is not None and result.details["converged_"][0]
    found = review(result.family, data, result.standard_parameters, result.vector, optimum if at_maximum else None)
    warn(message for topic, message in found.items() if redundancy or topic != "redundancy")
    if optimum.sound[0]:
        members = one_hot(result.labels[0], result.family.n_regimes)
        warn(undetermined_slopes(result.family, data, result.standard_parameters, members))
        blur = border_blur(result.family, data, result.vector, with_planes=False) if at_maximum else None
        blurred = list(blur_warning(result.family, blur, for_intervals=False)) if blur else []
        warn(blurred or separate_regions(result.family, data, result.standard_parameters, to_numpy(result.labels[0])))
        warn(_assumptions(est, result))
        warn(_misfit(est, result, set(found)))
    return at_maximum and not found


def _unfinished(est: Any, result: FitResult) -> Iterator[str]:
    reason, family = result.details["stop_reason_"][0], result.family
    if reason == "max_iter":
        yield f"The fit did not converge in max_iter={est.max_iter} passes. Raise max_iter, or fit fewer regimes."
        if family.switching.sequential and est.initial == "stationary":
            yield 'A stationary chain may have no optimum if some regimes are never left. Try initial="estimate".'
    if reason == "collapsed" and result.optima is not None:
        sound = family.sound_regimes(result.vector, result.optima.counts, result.data)[0]
        yield (
            f"No sound fit of {family.n_regimes} regimes was found: regimes {(~sound).nonzero()[:, 0].tolist()} "
            "hold too few rows or have collapsed onto rows that they fit exactly. Fit fewer regimes, share "
            "the noise and the input model, or set outliers=True if those rows are gross errors."
        )


def _too_few_orders(result: FitResult) -> Iterator[str]:
    if "selection_" in result.details:
        tried = result.details["selection_"][0]["n_regimes"]
        if result.family.n_regimes == tried[-1]:
            yield f"The best K is the largest tried, {tried[-1]}, so there may be more. Raise max_regimes."


def _never_return(result: FitResult) -> Iterator[str]:
    """A choice of K pays for every move of a chain, so it merges segments that differ, and they then seem to return."""
    family, samples, labels = result.family, result.data.samples, to_numpy(result.labels[0])
    if not family.switching.sequential or not family.switching.is_exchangeable or samples.first.sum() > 1:
        return
    n_runs, n_regimes = 1 + np.count_nonzero(np.diff(labels[labels >= 0])), family.n_regimes
    if 1 < n_runs < (2 * n_regimes if "selection_" in result.details else n_regimes + 1):
        yield (
            f"The regimes {'hardly' if n_runs > n_regimes else 'never'} return in this record's {n_runs} segments, "
            "which suits a chain poorly. ChangePointRegression finds such epochs exactly, with intervals."
        )


def _with_fewer_regimes(result: FitResult) -> list[FitResult]:
    """The sound candidates that a choice of K found too small."""
    candidates = [] if result.record is None else result.record.candidates
    fewer = (other for other in candidates if other.family.n_regimes < result.family.n_regimes)
    return [other for other in fewer if other.details["stop_reason_"][0] != "collapsed"]


def _assumptions(est: Any, result: FitResult) -> Iterator[str]:
    family, data, labels = result.family, result.data, to_numpy(result.labels[0])
    yield from shared_noise(family, data, result.standard_parameters, labels)
    if family.noise.assumes_ratio and np.ndim(est.noise_ratio) == 0 and not hasattr(est.noise_ratio, "keys"):
        yield from implausible_noise_ratio(data, labels, est.noise_ratio == 1)
    if family.n_regimes > 1 and data.samples.labels is None:
        yield from copied_input(data, labels)
    yield from switches_from_smooth_inputs(family, data, result.standard_parameters, labels)
    if data.samples.weight is not None and any(
        look_like_inverse_variances(fit.standard_parameters, fit.data, to_numpy(fit.labels[0]))
        for fit in (result, *_with_fewer_regimes(result))
    ):
        yield (
            "The weights look like inverse variances, but a weight counts rows: 2 is a repeated row. Standard errors "
            "and the choice of K are then wrong. Pass the variances as error_cov instead."
        )


def _screening(result: FitResult) -> Screening:
    return Screening(result.family, result.standard_parameters, result.data, to_numpy(result.labels[0]))


def _hidden_causes(result: FitResult) -> dict[str, tuple[str, dict[str, Any]]]:
    """Regimes with a noise of their own can also sort the rows by its size, which leaves each only mild tails."""
    family = result.family
    sorts_rows = family.noise.by_regime and family.n_regimes > 1 and not family.tails.trim
    return _HIDDEN | {"heavy tails": _IMITATED["heavy tails"]} if sorts_rows else _HIDDEN


def _misfit(est: Any, result: FitResult, known: set[str]) -> Iterator[str]:
    """Gross findings in the residuals, and remedies that prove better where further regimes have hidden the finding."""
    screening = _screening(result)
    gross = {name: message for name, message in screening.gross().items() if name not in known}
    yield from gross.values()
    if result.record is None or est.method == "hard":
        return
    refitter = Refitter(est, *result.record.fitted_to)
    score = SingleFit(result, 0).score
    brief = {"max_iter": min(est.max_iter, _REFIT_PASSES)}

    def gain(start: FitResult, labels: Ints | None, options: dict[str, Any]) -> float:
        fit = refitter.fit(labels, start.family.n_regimes, **options, **brief)
        return -np.inf if fit is None else fit.score - score

    for name, (cause, options) in _hidden_causes(result).items():
        if name not in known | set(gross) and screening.hints_at(name) and gain(result, None, options) > _BETTER:
            yield f"The data show {cause}, which the regimes imitate: {_spelled(options)} fits better. Use it."
    for fewer in _with_fewer_regimes(result):
        screening, n_regimes, tried = _screening(fewer), fewer.family.n_regimes, []
        behind = score - SingleFit(fewer, 0).score
        for name, (cause, options) in _IMITATED.items():
            if name in gross or options in tried or screening.deviance_at_stake(name) < 2 * behind:
                continue
            tried += [options] * (name in screening.suspects)
            if name in screening.suspects and gain(fewer, to_numpy(fewer.labels[0]), options) > _BETTER:
                yield (
                    f"The choice of {result.family.n_regimes} regimes may only imitate {cause}: with "
                    f"{_spelled(options)}, {n_regimes} fit{'s' * (n_regimes == 1)} better. Use that option."
                )
                return


def _spelled(options: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value!r}".replace("'", '"') for name, value in options.items())


def _rivals(result: FitResult, is_clear: bool) -> Iterator[str]:
    """Where regimes are redundant, other optima are many and say nothing new."""
    if result.record is None or result.optima is None or result.optima.labels is not None:
        return
    winner = Candidates(result.family, result.optima)
    if not may_have_twins(result.family):
        yield from overruled(winner, result.record.finished)
    elif has_twins(result.data, winner):
        yield (
            "Two regimes have nearly the same coefficients, and only describe how long that one regime lasts. No fit "
            "with distinct ones was found: use a transition_pattern of fewer regimes."
        )
    yield from collapsed_but_better(winner, result.data, result.record.others)
    if is_clear:
        yield from other_optimum(result.search_table, result.family.inputs.is_learned)
