"""What the user of a JumpRegression is warned of. docs/diagnosis.md lists it."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from jlm._naming import either
from jlm._tensors import one_hot, to_numpy
from jlm._warnings import warn, warn_of_first
from jlm.diagnostics import (
    collapsed_but_better,
    copied_input,
    far_from_regimes,
    implausible_noise_ratio,
    look_like_inverse_variances,
    other_optimum,
    review,
    separate_regions,
    shared_noise,
    switches_from_smooth_inputs,
    thin_regimes,
)
from jlm.estimators._advice import misfit, regimes_from_centring, with_fewer_regimes
from jlm.estimators._idle import idle_options
from jlm.estimators._open_options import with_form
from jlm.estimators._results import FitResult
from jlm.forms import Choice
from jlm.search import CLOSE, Candidates, has_twins, may_have_twins
from jlm.uncertainty import blur_warning, border_blur, undetermined_slopes


def warn_of_doubts(est: Any, result: FitResult, of_order: Iterable[str] = ()) -> None:
    """`of_order` are the doubts of a selector that chose this fit, which a misfit can bring about."""
    warn(unfinished(est, result), ConvergenceWarning)
    warn(idle_options(est, result))
    warn_of_first(causes(est, result, of_optimum=True, of_order=of_order))


def causes(est: Any, result: FitResult, of_optimum: bool, of_order: Iterable[str] = ()) -> Iterator[str]:
    """Each before those that it can bring about: a wrong assumption gives a misfit, and a misfit gives odd regimes.

    A posterior shares the doubts of the model, but not those `of_optimum`.
    """
    family, data, parameters, optimum = result.family, result.data, result.standard_parameters, result.optima
    assert optimum is not None
    at_maximum, is_sound = optimum.moments is not None and result.details["converged_"][0], optimum.sound[0]
    chosen = result.choices[0].freedom.open_options + ["n_regimes"] * result.chose_order
    found = review(family, data, parameters, result.vector, optimum if at_maximum else None, chosen)
    is_clear, redundant = at_maximum and not found, found.pop("redundancy", None)
    first = ["circular noise", "lost regimes", "growth"]
    if not data.is_complex:  # There a missing conjugate term passes for an offset, and has a check of its own.
        first.append("offsets")
    yield from (found.pop(topic) for topic in first if topic in found)
    blurred: list[str] = []
    if is_sound:
        yield from _assumptions(est, result)
        if at_maximum:
            blur = border_blur(family, data, result.vector, with_planes=False)
            blurred += blur_warning(family, blur, for_intervals=False)
        yield from misfit(result, input_decides=bool(blurred))
    elif far := far_from_regimes(parameters, data):
        yield f"{far}. Use outliers=True."
    yield from found.values()
    yield from of_order
    if of_optimum:
        yield from _too_few_orders(result)
    if not is_sound:
        return
    if of_optimum:
        yield from [redundant] if redundant else thin_regimes(data, optimum.counts[0])
        yield from _never_return(result)
    yield from undetermined_slopes(family, data, parameters, one_hot(result.labels[0], family.n_regimes))
    yield from blurred
    yield from separate_regions(family, data, parameters, to_numpy(result.labels[0]))
    if of_optimum:
        yield from _rivals(result, is_clear)


def unfinished(est: Any, result: FitResult) -> Iterator[str]:
    reason, family = result.details["stop_reason_"][0], result.family
    if reason == "max_iter":
        yield f"The fit did not converge in max_iter={est.max_iter} passes. Raise max_iter, or fit fewer regimes."
        if family.switching.sequential and est.initial == "stationary":
            yield 'A stationary chain may have no optimum if some regimes are never left. Try initial="estimate".'
    if reason == "collapsed" and result.optima is not None:
        sound = family.sound_regimes(result.vector, result.optima.counts, result.data)[0]
        remedy = either(
            "Fit fewer regimes",
            (family.noise.by_regime or family.inputs.depends_on_regime) and "share the noise and the input model",
            result.data.background is None and "set outliers=True if those rows are gross errors",
        )
        yield (
            f"No sound fit of {family.n_regimes} regimes was found: regimes {(~sound).nonzero()[:, 0].tolist()} "
            "hold too few rows or have collapsed onto rows that they fit exactly. " + remedy + "."
        )


def _too_few_orders(result: FitResult) -> Iterator[str]:
    if result.by_score and result.record and result.family.n_regimes == result.record.orders[-1]:
        yield f"The best K is the largest tried, {result.family.n_regimes}, so there may be more. Raise max_regimes."


def _never_return(result: FitResult) -> Iterator[str]:
    """A choice of K pays for every move of a chain, so it merges segments that differ, and they then seem to return."""
    family, samples, labels = result.family, result.data.samples, to_numpy(result.labels[0])
    if not family.switching.sequential or not family.switching.is_exchangeable or samples.first.sum() > 1:
        return
    n_runs, n_regimes = 1 + np.count_nonzero(np.diff(labels[labels >= 0])), family.n_regimes
    if 1 < n_runs < (2 * n_regimes if result.by_score else n_regimes + 1):
        yield (
            f"The regimes {'hardly' if n_runs > n_regimes else 'never'} return in this record's {n_runs} segments, "
            "which suits a chain poorly. ChangePointRegression finds such epochs exactly, with intervals."
        )


def _assumptions(est: Any, result: FitResult) -> Iterator[str]:
    family, data, labels = result.family, result.data, to_numpy(result.labels[0])
    yield from shared_noise(family, data, result.standard_parameters, labels)
    ratio, is_stated = with_form(est, {}).noise_ratio, not result.choices[0].freedom.noise_ratio
    if is_stated and family.noise.assumes_ratio and np.ndim(ratio) == 0 and not hasattr(ratio, "keys"):
        yield from implausible_noise_ratio(data, labels, ratio == 1)
    if family.n_regimes > 1 and data.samples.labels is None:
        yield from copied_input(data, labels)
    yield from regimes_from_centring(result)
    yield from switches_from_smooth_inputs(family, data, result.standard_parameters, labels)
    if data.samples.weight is not None and any(
        look_like_inverse_variances(fit.standard_parameters, fit.data, to_numpy(fit.labels[0]))
        for fit in (result, *with_fewer_regimes(result))
    ):
        yield (
            "The weights look like inverse variances, but a weight counts rows: 2 is a repeated row. Standard errors "
            "and the choice of K are then wrong. Pass the variances as error_cov instead."
        )


def _rivals(result: FitResult, is_clear: bool) -> Iterator[str]:
    """Where regimes are redundant, other optima are many and say nothing new."""
    if result.record is None or result.optima is None or result.optima.labels is not None:
        return
    winner = Candidates(result.family, result.optima)
    if may_have_twins(result.family) and has_twins(result.data, winner):
        yield (
            "Two regimes have nearly the same coefficients, and only describe how long that one regime lasts. No fit "
            "with distinct ones was found: use a transition_pattern of fewer regimes."
        )
    yield from collapsed_but_better(winner, result.data, result.record.others)
    if is_clear:
        yield from other_optimum(result.search_table, result.family, result.data)
    if result.by_score:
        yield from _other_order(result.choices[0])


def _other_order(choice: Choice) -> Iterator[str]:
    best = choice.best
    fewer = [entry for entry in choice.tried if entry.n_regimes < best.n_regimes]
    rival = max(fewer, key=lambda entry: entry.sound_score, default=None)
    if rival is not None and (gap := best.score - rival.sound_score) < CLOSE:
        form = "" if rival.form == best.form else f", with {rival.in_words()},"
        yield (
            f"K = {rival.n_regimes}{form} is about as likely as the chosen {best.n_regimes}: its score differs by "
            f"{abs(gap):.2f}. The intervals ignore that. Look at selection_, and pass n_regimes or add rows."
        )
