"""The likeliest cause of a misfit. One cause fails several checks, so that whose remedy gains most is named."""

import math
from collections.abc import Iterator

from jlm._tensors import to_numpy
from jlm.data import are_centred
from jlm.diagnostics import Check, Screening, far_from_regimes, likeliest_first
from jlm.estimators._results import FitResult, SingleFit
from jlm.search import CLOSE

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


def _screening(result: FitResult, chose_order: bool) -> Screening:
    labels = to_numpy(result.labels[0])
    return Screening(result.family, result.standard_parameters, result.data, labels, chose_order)


def _untried(result: FitResult, checks: dict[str, Check]) -> dict[str, Check]:
    """Without the checks whose main remedy the fit has tried, and without further ones that it was free to take."""
    choice, found = result.choices[0], {}
    for name, check in checks.items():
        main, *further = check.remedies
        if not choice.has_tried(main.options):
            further = [remedy for remedy in further if not choice.freedom.includes(remedy.options)]
            found[name] = check._replace(remedies=[main, *further])
    return found


def with_fewer_regimes(result: FitResult) -> list[FitResult]:
    """The sound candidates that a choice of K found too small."""
    candidates = [] if result.record is None else result.record.candidates
    fewer = (other for other in candidates if other.family.n_regimes < result.family.n_regimes)
    return [other for other in fewer if other.details["stop_reason_"][0] != "collapsed"]


def _imitation(result: FitResult, fewer: FitResult) -> Iterator[str]:
    """A cause with which those fewer regimes would score clearly better."""
    seen, n_regimes = _screening(fewer, chose_order=True), fewer.family.n_regimes
    needed = SingleFit(result, 0).score + CLOSE - SingleFit(fewer, 0).score
    checks = _untried(result, {name: check for name, check in seen.checks.items() if name in _IMITATED})
    suspects = [check for name, check in checks.items() if seen.may_gain(name, needed) and name in seen.suspects]
    for check in likeliest_first(suspects, seen.residuals) if suspects else ():
        if check.gain(seen.residuals).score(float(result.data.samples.total_weight)) > needed:
            how = check.remedies[0].text if check.remedies[0].options else "that allowed for"
            yield (
                f"The choice of {result.family.n_regimes} regimes may only imitate "
                f"{seen.symptom(check.name, _IMITATED[check.name])}: with {how}, {n_regimes} "
                f"fit{'s' * (n_regimes == 1)} better. Use {check.remedy}."
            )


def misfit(result: FitResult, input_decides: bool) -> Iterator[str]:
    """A cause that surplus regimes imitate, and the gross findings in the residuals."""
    for fewer in with_fewer_regimes(result):
        yield from _imitation(result, fewer)
    screening = _screening(result, result.chose_order)
    checks, gross = _untried(result, screening.checks), screening.symptoms()
    far = far_from_regimes(result.standard_parameters, result.data)
    if far:
        gross["heavy tails"] = far
    failed = [check for name, check in checks.items() if name in gross]
    if not failed:
        return
    if input_decides and not far and "regimes by input" in checks:
        yield f"The input decides the regime here, which the model ignores. Use {checks['regimes by input'].remedy}."
    # A few far rows can fail any check, and the residuals cannot tell whether they are its cause or its effect.
    odd_rows = far
    if not far and result.data.background is None and SingleFit(result, 0).entry.fits.has_far_inputs[0]:
        odd_rows = "Some rows also lie far out in X"
    note = f" {odd_rows}: if those are gross errors, use outliers=True." if odd_rows and "heavy tails" in checks else ""
    for check in likeliest_first(failed, screening.residuals):
        # Noise that grows is seen on inputs of very unlike sizes, and the largest of those are no gross errors.
        explains_them = check.name == "heavy tails" or (check.name == "growing noise" and not far)
        yield f"{gross[check.name]}. Use {check.remedy}.{'' if explains_them else note}"


def regimes_from_centring(result: FitResult) -> Iterator[str]:
    """Rows less their group's mean are not independent, and the likelihood counts one row of each group twice."""
    fewer, samples = with_fewer_regimes(result), result.data.samples
    if not fewer or not are_centred(result.data):
        return
    ours, theirs = SingleFit(result, 0), SingleFit(fewer[-1], 0)
    penalty = (ours.n_parameters() - theirs.n_parameters()) * math.log(samples.n_rows) / 2
    independent_share = 1 - len(samples.grouping[1]) / samples.n_rows
    if independent_share * (ours.score - theirs.score + penalty) < penalty + CLOSE:
        yield (
            "The rows are centred within their groups, so they are not independent, and the last of the "
            f"{result.family.n_regimes} regimes may rest on that. Use jlm.within_groups in place of centring, and then "
            "no intercept."
        )
