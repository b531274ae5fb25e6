"""The likeliest cause of a misfit. One cause fails several checks, so all are mended in turn, and the best wins."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jlm._checks import Ints
from jlm._naming import either
from jlm._tensors import to_numpy
from jlm._warnings import is_heard
from jlm.data import StandardizedData, are_centred
from jlm.diagnostics import MORE_REGIMES, Check, Remedy, Residuals, Screening, far_from_regimes, stretches
from jlm.estimators._refits import Refitter
from jlm.estimators._results import FitResult, SingleFit
from jlm.models import ModelFamily
from jlm.search import CLOSE, credit_for_density

_BETTER = 1.0  # in the score
_NEARLY = 0.75  # of the best remedy's gain
# These only save time: a remedy that is clearly the best shows it on few rows, and early.
_ROWS, _PASSES, _FURTHER_REGIMES = 1_024, 40, 2
# By check, the causes that further regimes can imitate.
_IMITATED = {
    "group levels": "levels that each group has to itself",
    "growing noise": "noise that grows with the signal",
    "noise by input": "noise that changes along column {input} of X",
    "heavy tails": "heavy tails",
    "correlated outputs": "correlated outputs",
    "unequal regimes": "regimes of unequal noise",
    "unequal outputs": "outputs of unequal noise",
}
_HIDDEN = _IMITATED | {"offsets": "an offset"}


def _score(result: FitResult, searched: FitResult | None = None) -> float:
    """Of y given x alone. A candidate for K has its record in the result that was `searched` with it."""
    record = (searched or result).record
    assert record is not None
    return SingleFit(result, 0).score - credit_for_density(record.target, result.family, result.data, result.vector)


class Trial(NamedTuple):
    score: float
    check: Check
    remedy: Remedy
    labels: Ints  # of the fit that it mends
    n_regimes: int
    others: list[Remedy]  # the check's other remedies that gain nearly as much, or could not be tried

    @property
    def rank(self) -> tuple[bool, float]:
        """The likeliest first. What is known of complex data or an alphabet cannot be tried, and explains the rest.

        Where the data do not decide, an option to set comes before a change to the data.
        """
        return not self.check.is_of_form, CLOSE * bool(self.remedy.gain) - self.score

    @property
    def advice(self) -> str:
        best = either(*(own.text for own in (self.remedy, *self.others)))
        return best if np.isfinite(self.score) else self.check.remedy


class Trials:
    """Brief refits, all on the same few rows, and with one Gaussian in place of a learned density of the inputs."""

    def __init__(self, refitter: Refitter, family: ModelFamily, data: StandardizedData) -> None:
        est, n_rows = refitter.estimator, data.samples.n_rows
        self._whole, self._rows, self._fits = refitter, stretches(n_rows, _ROWS), dict[str, FitResult | None]()
        self._refitter = refitter if n_rows <= _ROWS else refitter.on_rows(self._rows, data.samples)
        weight = data.samples.weight
        self._n_rows = len(self._rows) if weight is None else float(to_numpy(weight[0])[self._rows].sum())
        self._brief = {"max_iter": min(est.max_iter, _PASSES), "method": "em"}
        self._simple: dict[str, Any] = {}
        if isinstance(est.input_model, str) and est.input_model in ("auto", "mixture"):
            by_regime = family.inputs.depends_on_regime and not family.switching.conditions_on_inputs
            self._simple = {"input_model": "per_regime" if by_regime else "shared"}
        self._are_exact = n_rows <= _ROWS and not (family.inputs.is_learned or family.inputs.depends_on_regime)

    def _fit(self, labels: Ints, n_regimes: int, options: Mapping[str, Any], is_new: bool) -> FitResult | None:
        """From those labels, or by a new search. None if the options are refused, or give no sound fit."""
        if (key := repr((n_regimes, options, is_new))) not in self._fits:
            settings = {"n_regimes": n_regimes, "max_regimes": n_regimes + _FURTHER_REGIMES, **self._simple, **options}
            fit = self._refitter.fit(None if is_new else labels[self._rows], **settings, **self._brief)
            is_idle = fit is None or (options == MORE_REGIMES.options and fit.result.family.n_regimes <= n_regimes)
            self._fits[key] = None if fit is None or is_idle else fit.result
        return self._fits[key]

    def score(self, labels: Ints, n_regimes: int, options: Mapping[str, Any], is_new: bool = False) -> float:
        fit = self._fit(labels, n_regimes, options, is_new)
        return -np.inf if fit is None else _score(fit)

    def best(self, check: Check, residuals: Residuals, labels: Ints, n_regimes: int, is_new: bool) -> Trial:
        """Of a check's remedies. Where the regimes themselves may imitate the cause, the search `is_new`."""

        def score(remedy: Remedy) -> float:
            if remedy.options:
                return self.score(labels, n_regimes, remedy.options, _searches(remedy, is_new))
            if not (remedy.gain and residuals.regimes):
                return -np.inf
            own = self.score(labels, n_regimes, {}) + remedy.gain(residuals).score(self._n_rows)
            # Wrong regimes hide a part of the gain. If further ones leave the finding gross, they show all of it.
            more = MORE_REGIMES in check.remedies and self._fit(labels, n_regimes, MORE_REGIMES.options or {}, True)
            if more and check.name in (seen := _screening(more, True)).symptoms():
                return max(own, _score(more) + remedy.gain(seen.residuals).score(self._n_rows))
            return own

        scores = [(score(own), own) for own in check.remedies]
        most = max(value for value, _ in scores)
        found, best = next(pair for pair in scores if pair[0] >= most - CLOSE)  # The simpler ones are listed first.

        def is_as_good(value: float, remedy: Remedy) -> bool:
            if remedy is MORE_REGIMES or not np.isfinite(value):
                return not (remedy.options or remedy.gain)
            before = self.score(labels, n_regimes, {})
            return np.isinf(before) or value - before > _NEARLY * (most - before) > 0

        others = [own for value, own in scores if own is not best and is_as_good(value, own)]
        return Trial(found, check, best, labels, n_regimes, others)

    def beats(self, trial: Trial, result: FitResult, start: FitResult, residuals: Residuals) -> bool:
        """Whether the remedy, applied to `start`, beats the `result` on all rows, and a smaller `start` clearly."""
        remedy, is_new = trial.remedy, start is result
        target = max(_score(result) + _BETTER, _score(start, result) + CLOSE * (not is_new))
        if remedy.gain:
            n_rows = float(result.data.samples.total_weight)
            return _score(start, result) + remedy.gain(residuals).score(n_rows) > target
        if self._are_exact or not remedy.options or np.isinf(trial.score):
            return trial.score > target
        if self._refitter is not self._whole and trial.score <= self.score(trial.labels, trial.n_regimes, {}):
            return False  # It gains nothing on the few rows, and a fit of all of them is dear.
        labels = None if _searches(remedy, is_new) else trial.labels
        fit = self._whole.fit(labels, trial.n_regimes, **remedy.options, **self._brief)
        return fit is not None and _score(fit.result) > target


def _searches(remedy: Remedy, is_new: bool) -> bool:
    """Under growing noise a search is dear, and EM finds the cause from any labels."""
    return remedy is MORE_REGIMES or (is_new and "noise_power" not in (remedy.options or ()))


def with_more_regimes(check: Check, chose_order: bool) -> Check:
    """Too few regimes can give any symptom. They could follow an offset too, but an intercept is plainly needed."""
    is_due = check.symptom and check.name != "offsets" and not (check.is_of_form or chose_order)
    is_due = is_due and MORE_REGIMES not in check.remedies
    return check._replace(remedies=[*check.remedies, MORE_REGIMES]) if is_due else check


def _screening(result: FitResult, chose_order: bool) -> Screening:
    return Screening(result.family, result.standard_parameters, result.data, to_numpy(result.labels[0]), chose_order)


def with_fewer_regimes(result: FitResult) -> list[FitResult]:
    """The sound candidates that a choice of K found too small."""
    candidates = [] if result.record is None else result.record.candidates
    fewer = (other for other in candidates if other.family.n_regimes < result.family.n_regimes)
    return [other for other in fewer if other.details["stop_reason_"][0] != "collapsed"]


class _Suspect(NamedTuple):
    check: Check
    fit: FitResult  # in whose residuals it shows
    screening: Screening

    def trial(self, trials: Trials, is_new: bool) -> Trial:
        labels, n_regimes = to_numpy(self.fit.labels[0]), self.fit.family.n_regimes
        return trials.best(self.check, self.screening.residuals, labels, n_regimes, is_new)


def _own_suspects(result: FitResult, screening: Screening, gross: dict[str, str]) -> Iterator[_Suspect]:
    """Beside a gross finding, any plain one may be its cause. Otherwise only those that regimes can hide count."""
    family, hidden = result.family, ["offsets", "correlated outputs"]
    if family.n_regimes > 1:  # With a noise of their own, regimes can sort the rows by its size.
        hidden += ["growing noise"] + ["heavy tails"] * (family.noise.by_regime and not family.tails.trim)
    found = [*filter(screening.hints_at, hidden), *gross, *(screening.suspects if gross else ())]
    if found and family.n_regimes > 1 and result.data.background is None:
        found.append("heavy tails")  # A regime can take up the gross errors, so that no check sees them.
    for name, check in screening.checks.items():
        if name in found:
            own = with_more_regimes(check, result.chose_order) if name in gross else _alone(check)
            yield _Suspect(own, result, screening)


def _imitated_suspects(result: FitResult) -> Iterator[_Suspect]:
    """Findings in the fits of fewer regimes, with enough at stake to change the choice."""
    fits = [(fewer, _screening(fewer, True)) for fewer in with_fewer_regimes(result)]
    score = SingleFit(result, 0).score
    for name in _IMITATED:
        if any(
            name in seen.checks and seen.deviance_at_stake(name) >= 2 * (score - SingleFit(fewer, 0).score)
            for fewer, seen in fits
        ):
            yield from (_Suspect(seen.checks[name], fewer, seen) for fewer, seen in fits if name in seen.suspects)


def misfit(est: Any, result: FitResult, input_decides: bool) -> Iterator[str]:
    """A gross finding in the residuals, or a remedy that proves better where the regimes have hidden the finding."""
    screening = _screening(result, result.chose_order)
    gross = screening.symptoms()
    if far := far_from_regimes(result.standard_parameters, result.data):
        gross["heavy tails"] = far
    if gross and input_decides and "regimes by input" in screening.checks:
        gross["regimes by input"] = "The input decides the regime here, which the model ignores"
    suspects = [*_own_suspects(result, screening, gross), *_imitated_suspects(result)]
    if result.record is None or not suspects or not is_heard():
        yield from (f"{symptom}. Use {screening.checks[name].remedy}." for name, symptom in gross.items())
        return
    trials = Trials(Refitter(est, *result.record.fitted_to), result.family, result.data)
    tried = [(own.trial(trials, own.fit is result), own) for own in suspects]
    for trial, (check, fit, seen) in sorted(tried, key=lambda pair: (pair[0].rank, pair[0].check.name not in gross)):
        if fit is result and gross and (check.name in gross or check.name in seen.suspects):
            yield f"{gross.get(check.name) or seen.symptom(check.name)}. Use {trial.advice}."
        elif est.method == "em" and trials.beats(trial, result, fit, seen.residuals):
            cause = _HIDDEN[check.name]
            cause = seen.symptom(check.name, cause) if check.name in seen.suspects else cause
            yield _imitation(trial, cause, None if fit is result else result.family.n_regimes)


def regimes_from_centring(est: Any, result: FitResult) -> Iterator[str]:
    """Rows less their group's mean are not independent, and in small groups that favours more regimes."""
    n_regimes = result.family.n_regimes
    if n_regimes == 1 or not result.chose_order or result.record is None or not are_centred(result.data):
        return
    refitter = Refitter(est, *result.record.fitted_to).within_groups(result.data.samples)
    fit = refitter.fit(None, "auto", max_regimes=n_regimes, fit_intercept=False)
    if fit is not None and (fewer := fit.result.family.n_regimes) < n_regimes:
        yield (
            f"The rows are centred within their groups, so they are not independent. That gives {n_regimes} regimes, "
            f"where the data show {fewer}. Use jlm.within_groups in place of centring, and then no intercept."
        )


def _alone(check: Check) -> Check:
    """Without more regimes among its remedies."""
    return check._replace(remedies=[own for own in check.remedies if own is not MORE_REGIMES] or check.remedies)


def _imitation(trial: Trial, cause: str, n_chosen: int | None) -> str:
    remedy, fewer = trial.remedy, trial.n_regimes
    if remedy.options and "noise_ratio" in remedy.options:
        cause = "another ratio between the noise of the inputs and of the outputs"
    others = [own.text for own in trial.others]
    if n_chosen is None:
        advice = either("it", *others)
        return f"The data show {cause}, which the regimes imitate: {remedy.text} fits better. Use {advice}."
    how, advice = (remedy.text, "that option") if remedy.options else ("that allowed for", remedy.text)
    return (
        f"The choice of {n_chosen} regimes may only imitate {cause}: with {how}, {fewer} fit{'s' * (fewer == 1)} "
        f"better. Use {either(advice, *others)}."
    )
