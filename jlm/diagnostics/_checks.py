"""Which tests apply to a fit, when a finding is gross, and what could mend it."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from jlm._naming import by_input, either, label
from jlm._tensors import to_numpy
from jlm.data import StandardizedData
from jlm.diagnostics import _gains as gains
from jlm.diagnostics import _residual_tests as tests
from jlm.diagnostics._residual_tests import Finding
from jlm.diagnostics._residuals import Residuals
from jlm.diagnostics._row_order import Sorting, sorting
from jlm.models import ModelFamily
from jlm.search import CLOSE

_GROSS_LEVEL = 1e-5
_AS_REAL = "the real and imaginary parts as real columns"


class Remedy(NamedTuple):
    text: str  # to follow "Use"
    options: Mapping[str, Any] | None = None  # of JumpRegression, if it is one of those


_MORE_REGIMES = Remedy('more regimes (n_regimes="auto")')
_POWERS = Remedy("powers or logarithms of the inputs as columns")


class Check(NamedTuple):
    name: str
    test: Callable[[Residuals], Finding | None]
    measure: str  # of the finding's size
    remedies: list[Remedy]  # none of which is in use already
    symptom: str = ""  # how a fit words it, with the fields of `worded`
    tolerable: tuple[float, float] = (-math.inf, math.inf)  # sizes outside this range are gross
    neutral: float = 0.0  # the size of no departure
    is_of_form: bool = False  # it tests what is taken as known: of complex data, an alphabet or the noise's power

    @property
    def remedy(self) -> str:
        return either(*(remedy.text for remedy in self.remedies))

    def gain(self, residuals: Residuals) -> gains.Gain:
        """What the main remedy would add to the log-likelihood, or nothing if the residuals cannot tell."""
        judge = gains.BY_CHECK.get(self.name)
        return judge(residuals) if judge and residuals.regimes else gains.Gain(0.0, 0)

    def is_gross(self, found: Finding | None, share: float = 1.0, level: float = _GROSS_LEVEL) -> bool:
        """Or, with a `share` below 1, that part of the way from no departure to a gross one."""
        if found is None:
            return False
        low, high = (self.neutral + share * (end - self.neutral) for end in self.tolerable)
        return not low <= found.size <= high and found.p_value() < level


def likeliest_first(failed: list[Check], residuals: Residuals) -> list[Check]:
    """One cause fails several checks. What was taken as known explains the rest, if it fails."""
    n_rows = float(residuals.data.samples.total_weight)

    def rank(check: Check) -> tuple[bool, float]:
        gain = check.gain(residuals).score(n_rows)
        # Where the data do not decide, an option to set comes before a change to the data.
        return not check.is_of_form, -(gain if check.remedies[0].options else gain - CLOSE)

    return sorted(failed, key=rank)


def worded(text: str, found: Finding, data: StandardizedData) -> str:
    """With the finding's size as field 0, the names of its outputs as the next ones, and that of its `input`."""
    outputs = (label("Y", j // data.n_parts) for j in found.outputs)
    return text.format(found.size, *outputs, input=label("X", found.input // data.n_parts))


class _Fit(NamedTuple):
    family: ModelFamily
    data: StandardizedData
    more_regimes: list[Remedy]  # empty if K was chosen
    sorted_by: Sorting | None

    @property
    def has_slopes(self) -> bool:
        return self.data.n_inputs > len(self.data.constant_inputs)

    @property
    def may_be_in_time(self) -> bool:
        return self.sorted_by is None or self.sorted_by.is_clock

    def noise(self, name: str) -> Remedy:
        """A covariance serves complex data only in their real form."""
        remedy = _option("noise", name)
        return Remedy(f"{remedy.text} on {_AS_REAL}") if self.data.is_complex and "full" in name else remedy

    @property
    def other_ratio(self) -> list[Remedy]:
        """A wrong ratio has many symptoms. Only regimes that share their noise can tell it from the other causes."""
        noise = self.family.noise
        if not noise.assumes_ratio:
            return []
        if self.family.n_regimes == 1 or noise.by_regime:
            return [Remedy("another noise_ratio", {"noise_ratio": "auto"})]
        ratios = ["auto" if noisy else 0 for noisy in noise.noisy[: self.data.n_inputs : self.data.n_parts]]
        return [Remedy(f"noise_ratio={by_input(ratios)}", {"noise_ratio": "auto"})]


def _option(name: str, value: Any) -> Remedy:
    return Remedy(f"{name}={value!r}".replace("'", '"'), {name: value})


def _up_to(size: float) -> tuple[float, float]:
    return -math.inf, size


def _of_known_forms(fit: _Fit) -> Iterator[Check]:
    """What complex data and an alphabet assume. Free maps would leave no slope in the residuals, but theirs can."""
    family, data = fit.family, fit.data
    other = [Remedy("another Alphabet (check its scale and phase), or none")] * (family.inputs.symbols is not None)
    remedies = other + [Remedy(_AS_REAL + ", which allows conjugate terms (I/Q imbalance)")] * data.is_complex
    if remedies and data.n_inputs:
        symptom = "The residuals still follow the inputs, which explain {:.0%} of their variance in one regime"
        yield Check("slopes", tests.slopes, "share of variance", remedies, symptom, _up_to(0.02))
    if data.is_complex:
        symptom = "The residuals are not circular: they keep to one phase, with a coefficient of {:.2f}"
        yield Check("circular noise", tests.circularity, "circularity", [fit.noise("full")], symptom, _up_to(0.3))
    if other and family.noise.is_estimated:
        test = partial(tests.chi_square, n_coefficients=family.regimes.free().sum())
        symptom = "The inputs lie off the alphabet: the residuals have {:.3g} times the variance that the fit expects"
        ratio = [Remedy("another noise_ratio")] * family.noise.assumes_ratio
        yield Check("alphabet", test, "χ² / dof", other + ratio, symptom, (0.8, 1.25), 1.0)


def _of_the_mean(fit: _Fit) -> Iterator[Check]:
    if not (fit.data.intercept or fit.data.constant_inputs):
        symptom = "The data show an offset that regimes through the origin cannot follow"
        remedies = [_option("fit_intercept", True)]
        yield Check("offsets", tests.offsets, "share of variance", remedies, symptom, _up_to(0.15))
    if fit.has_slopes:
        symptom = "The residuals show curvature, which explains {:.0%} of their variance in one regime"
        remedies = [_POWERS, *fit.more_regimes, *fit.other_ratio]
        yield Check("curvature", tests.curvature, "share of variance", remedies, symptom, _up_to(0.2))


def _of_groups(fit: _Fit) -> Iterator[Check]:
    if (samples := fit.data.samples).groups is None:
        return
    text = "one row for each group, its means"
    if np.ptp(to_numpy(samples.x[0] - samples.x[0][:, samples.grouping[1][samples.grouping[0]]]), axis=1).any():
        text = "jlm.within_groups, which takes the levels out and keeps the slopes, and then no intercept"
    symptom = "The groups have levels of their own, which make up {:.0%} of the residuals' variance"
    remedies = [Remedy(text)]
    yield Check("group levels", tests.group_levels, "share of variance", remedies, symptom, _up_to(0.1))


def _of_the_noise_level(fit: _Fit) -> Iterator[Check]:
    family, noise, has_bars = fit.family, fit.family.noise, fit.data.samples.errors is not None
    if not noise.is_estimated:
        text = 'noise="shared", which estimates ' + ("the intrinsic scatter" if has_bars else "the noise")
        yield Check(
            "stated noise",
            partial(tests.chi_square, n_coefficients=family.regimes.free().sum()),
            "χ² / dof",
            [Remedy(text, {"noise": "shared"})] + [Remedy("error_cov for error bars with scatter")] * (not has_bars),
            "The residuals do not match the stated noise: χ² is {:.3g} times its degrees of freedom",
            (0.5, 1.5),
            1.0,
        )
    if fit.has_slopes and noise.name != "none" and not (family.growth.estimates_power or fit.data.is_complex):
        remedy, has_power = _option("noise_power", "auto"), bool(family.growth.first_power)
        if not noise.is_estimated:
            remedy = Remedy(f'{remedy.text} with noise="shared"', {"noise_power": "auto", "noise": "shared"})
        trend = "follows another power of" if has_power else "grows with"
        yield Check(
            "growing noise",
            partial(tests.growth, two_sided=has_power),
            "ratio of deviations",
            [remedy],
            f"The noise {trend} the signal: the residuals of large values are {{:.3g}} times those of small ones",
            (0.5 if has_power else -math.inf, 2.0),
            1.0,
            is_of_form=has_power,
        )
    if fit.has_slopes and not fit.data.is_complex:
        text = ("other error bars" if has_bars else "error_cov") + ", with variances that follow the residuals' size"
        yield Check(
            "noise by input",
            tests.noise_by_input,
            "ratio of deviations",
            [Remedy(text)],
            "The noise changes along column {input} of X: residuals at one end are {0:.3g} times those at the other",
            _up_to(2.0),
            1.0,
        )


def _of_the_noise_shape(fit: _Fit) -> Iterator[Check]:
    family, data, noise = fit.family, fit.data, fit.family.noise
    full, by_regime = fit.noise("full"), fit.noise("per_regime_full")
    if data.n_outputs > 1 and not (noise.correlates_outputs and (noise.by_regime or family.n_regimes == 1)):
        yield Check(
            "correlated outputs",
            tests.correlation,
            "correlation",
            [full] * (not (noise.correlates_outputs or noise.by_regime))
            + [by_regime] * (family.n_regimes > 1 or noise.by_regime)
            + fit.other_ratio,
            "The residuals of the outputs {1} and {2} are correlated, by {0:.2f}, and regimes can mistake that for "
            "switching",
            _up_to(0.3),
        )
    if data.n_outputs > 1 and not (noise.correlates_outputs or noise.isotropic_in_standard_units):
        yield Check(
            "unequal outputs",
            tests.unequal_outputs,
            "ratio of deviations",
            ([by_regime] if noise.by_regime else [fit.noise("per_channel"), full]) + fit.other_ratio,
            "The residuals of output {1} are {0:.3g} times those of output {2}, and the noise takes them as alike",
            _up_to(2.0),
            1.0,
        )
    if family.n_regimes > 1 and not noise.by_regime:
        is_shaped = data.n_outputs > 1 and (noise.correlates_outputs or noise.isotropic_in_standard_units)
        yield Check(
            "unequal regimes",
            tests.unequal_regimes,
            "ratio of deviations",
            [by_regime if is_shaped else fit.noise("per_regime"), *fit.other_ratio],
            "One regime's residuals are {:.3g} times those of another, which the noise takes as alike",
            _up_to(2.0),
            1.0,
        )
    remedies = [_option("tails", "student")] * (not family.tails.trim)
    remedies += [_option("outliers", True)] * (data.background is None) + fit.more_regimes
    yield Check(
        "heavy tails",
        tests.heavy_tails,
        "excess kurtosis",
        remedies or [Remedy("error_cov, if the rows' errors are known")],
        "The residuals have heavy tails, with an excess kurtosis of {:.3g}",
        _up_to(2.0),
    )


def _of_neighbours(fit: _Fit) -> Iterator[Check]:
    """Rows that are sorted by an output have alike residuals under any model, and by an input if a bend is missed."""
    family, data = fit.family, fit.data
    lags = "earlier rows as further inputs (jlm.lagged)"
    if data.has_noisy_inputs and data.samples.errors is None:
        lags = "DynamicJumpRegression with lags, or with exact inputs jlm.lagged"
    if fit.may_be_in_time:
        remedies = [Remedy(lags)]
        remedies += [_option("switching", "markov")] * (family.n_regimes > 1 and not family.switching.sequential)
        if data.samples.groups is not None:
            text = 'standard errors by method="sandwich", which allow for dependence within groups'
            remedies = [Remedy(text)]
        symptom = "The residuals depend on those of earlier rows, with an autocorrelation of {:.2f}"
        yield Check("autocorrelation", tests.autocorrelation, "correlation", remedies, symptom, _up_to(0.5))
    elif fit.sorted_by and fit.sorted_by.column < data.n_inputs:
        name = label("X", fit.sorted_by.column // data.n_parts).replace("{", "{{").replace("}", "}}")
        remedies = [_POWERS, *fit.more_regimes, Remedy(f"if that column is a time, {lags}")]
        symptom = f"The rows are sorted by column {name} of X, and the residuals follow a curve along it"
        yield Check("lack of fit", tests.autocorrelation, "correlation", remedies, symptom, _up_to(0.5))


def _of_the_switching(fit: _Fit) -> Iterator[Check]:
    family, law = fit.family, fit.family.switching
    if family.n_regimes == 1 or law.sequential or law.conditions_on_inputs or fit.data.samples.groups is not None:
        return
    if fit.may_be_in_time:
        remedies = [_option("switching", "markov"), Remedy("groups for subjects")]
        yield Check("persistent regimes", tests.persistence, "κ", remedies)
    if fit.has_slopes and not family.inputs.depends_on_regime:
        remedies = [_option("input_model", "per_regime"), _option("switching", "input")]
        yield Check("regimes by input", tests.placed_regimes, "share of variance", remedies)


def checks_for(family: ModelFamily, data: StandardizedData, chose_order: bool = False) -> dict[str, Check]:
    """By name, the checks of what this family assumes. A cause comes before those that it can pass for."""
    fit = _Fit(family, data, [_MORE_REGIMES] * (not chose_order), sorting(data))
    checks = [check._replace(is_of_form=True) for check in _of_known_forms(fit)]
    kinds = _of_the_mean, _of_groups, _of_the_noise_level, _of_the_noise_shape, _of_neighbours, _of_the_switching
    return {check.name: check for check in chain(checks, *(kind(fit) for kind in kinds))}
