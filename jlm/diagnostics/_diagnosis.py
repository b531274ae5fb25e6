"""Which tests apply to a fit, when a finding is gross, and which option mends it."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from jlm._text import Table
from jlm.data import StandardizedData
from jlm.diagnostics import _residual_tests as tests
from jlm.diagnostics._residual_tests import Finding
from jlm.diagnostics._residuals import Residuals, drawn_labels
from jlm.models import ModelFamily, Parameters

_DIAGNOSED_ROWS = 65_536
_GROSS_LEVEL = 1e-5
_AS_REAL = "the real and imaginary parts as real columns"


class Check(NamedTuple):
    name: str
    test: Callable[[Residuals], Finding | None]
    measure: str  # of the finding's size
    remedy: str
    symptom: str = ""  # how a fit words it, for a size
    tolerable: tuple[float, float] = (-math.inf, math.inf)  # sizes outside this range are gross
    neutral: float = 0.0  # the size of no departure

    def is_gross(self, found: Finding | None, share: float = 1.0, level: float = _GROSS_LEVEL) -> bool:
        """Or, with a `share` below 1, that part of the way from no departure to a gross one."""
        if found is None:
            return False
        low, high = (self.neutral + share * (end - self.neutral) for end in self.tolerable)
        return not low <= found.size <= high and found.p_value() < level


def _up_to(size: float) -> tuple[float, float]:
    return -math.inf, size


def _ratio_too(family: ModelFamily) -> str:
    """A wrong ratio has the same symptoms."""
    return ", or another noise_ratio" * family.noise.assumes_ratio


def _unless_complex(remedy: str, data: StandardizedData) -> str:
    """A remedy that serves complex data only in their real form."""
    return f"{remedy} on {_AS_REAL}" if data.is_complex else remedy


def _of_known_forms(family: ModelFamily, data: StandardizedData) -> Iterator[Check]:
    """What complex data and an alphabet assume. Free maps would leave no slope in the residuals, but theirs can."""
    has_alphabet = family.inputs.symbols is not None
    other = "another Alphabet (check its scale and phase), or none"
    remedies = [other] * has_alphabet + [_AS_REAL + ", which allows conjugate terms (I/Q imbalance)"] * data.is_complex
    if remedies and data.n_inputs:
        symptom = "The residuals still follow the inputs, which explain {:.0%} of their variance in one regime"
        yield Check("slopes", tests.slopes, "share of variance", ", or ".join(remedies), symptom, _up_to(0.02))
    if data.is_complex:
        symptom = "The residuals are not circular: they keep to one phase, with a coefficient of {:.2f}"
        yield Check(
            "circular noise",
            tests.circularity,
            "circularity",
            _unless_complex('noise="full"', data),
            symptom,
            _up_to(0.3),
        )
    if has_alphabet and family.noise.is_estimated:
        test = partial(tests.chi_square, n_coefficients=family.regimes.free().sum())
        symptom = "The inputs lie off the alphabet: the residuals have {:.3g} times the variance that the fit expects"
        yield Check("alphabet", test, "χ² / dof", other + _ratio_too(family), symptom, (0.8, 1.25), 1.0)


def _of_the_mean(family: ModelFamily, data: StandardizedData) -> Iterator[Check]:
    if not (data.intercept or data.constant_inputs):
        symptom = "The data show an offset that regimes through the origin cannot follow"
        yield Check("offsets", tests.offsets, "share of variance", "fit_intercept=True", symptom, _up_to(0.15))
    if data.n_inputs > len(data.constant_inputs):
        yield Check(
            "curvature",
            tests.curvature,
            "share of variance",
            'more regimes (n_regimes="auto"), or powers or logarithms of the inputs as columns' + _ratio_too(family),
            "The residuals show curvature, which explains {:.0%} of their variance in one regime",
            _up_to(0.2),
        )


def _of_the_noise(family: ModelFamily, data: StandardizedData) -> Iterator[Check]:
    noise, has_bars = family.noise, data.samples.errors is not None
    if not noise.is_estimated:
        remedy = 'noise="shared", which estimates ' + ("the intrinsic scatter" if has_bars else "the noise")
        yield Check(
            "stated noise",
            partial(tests.chi_square, n_coefficients=family.regimes.free().sum()),
            "χ² / dof",
            remedy + ", or error_cov for error bars with intrinsic scatter" * (not has_bars),
            "The residuals do not match the stated noise: χ² is {:.3g} times its degrees of freedom",
            (0.5, 1.5),
            1.0,
        )
    if data.n_outputs > 1 and not (noise.correlates_outputs and (noise.by_regime or family.n_regimes == 1)):
        yield Check(
            "correlated outputs",
            tests.correlation,
            "correlation",
            _unless_complex(
                'noise="per_regime_full"' if noise.correlates_outputs or noise.by_regime else 'noise="full"', data
            )
            + _ratio_too(family),
            "The outputs' residuals are correlated, by {:.2f}, and regimes can mistake that for switching",
            _up_to(0.3),
        )
    if data.n_outputs > 1 and not (noise.correlates_outputs or noise.isotropic_in_standard_units):
        yield Check(
            "unequal outputs",
            tests.unequal_outputs,
            "ratio of deviations",
            ("" if noise.by_regime else 'noise="per_channel" or ')
            + _unless_complex('noise="per_regime_full"' if noise.by_regime else 'noise="full"', data)
            + _ratio_too(family),
            "One output's residuals are {:.3g} times those of another, which the noise takes as alike",
            _up_to(2.0),
            1.0,
        )
    if family.n_regimes > 1 and not noise.by_regime:
        yield Check(
            "unequal regimes",
            tests.unequal_regimes,
            "ratio of deviations",
            ('noise="per_regime_full"' if noise.correlates_outputs else 'noise="per_regime"') + _ratio_too(family),
            "One regime's residuals are {:.3g} times those of another, which the noise takes as alike",
            _up_to(2.0),
            1.0,
        )
    options = ['tails="student"'] * (not family.tails.trim) + ["outliers=True"] * (data.background is None)
    yield Check(
        "heavy tails",
        tests.heavy_tails,
        "excess kurtosis",
        ", ".join([*options, "or " * bool(options) + "more regimes"]),
        "The residuals have heavy tails, with an excess kurtosis of {:.3g}",
        _up_to(2.0),
    )


def _of_time(family: ModelFamily, data: StandardizedData) -> Iterator[Check]:
    has_groups, is_chain = data.samples.groups is not None, family.switching.sequential
    remedy = "earlier outputs as inputs (jlm.lagged)" + ' or switching="markov"' * (not is_chain)
    yield Check(
        "autocorrelation",
        tests.autocorrelation,
        "correlation",
        'standard errors by method="sandwich", which allow for dependence within groups' if has_groups else remedy,
        "The residuals depend on those of earlier rows, with an autocorrelation of {:.2f}",
        _up_to(0.5),
    )


def _of_the_switching(family: ModelFamily, data: StandardizedData) -> Iterator[Check]:
    law = family.switching
    if family.n_regimes == 1 or law.sequential or law.conditions_on_inputs or data.samples.groups is not None:
        return
    yield Check("persistent regimes", tests.persistence, "κ", 'switching="markov", or groups for subjects')
    if data.n_inputs > len(data.constant_inputs) and not family.inputs.depends_on_regime:
        remedy = 'input_model="per_regime" for clusters, input_model="mixture", or switching="input"'
        yield Check("regimes by input", tests.placed_regimes, "share of variance", remedy)


def checks_for(family: ModelFamily, data: StandardizedData) -> dict[str, Check]:
    """By name, the checks of what this family assumes."""
    kinds = _of_known_forms, _of_the_mean, _of_the_noise, _of_time, _of_the_switching
    return {check.name: check for kind in kinds for check in kind(family, data)}


def drawn_residuals(parameters: Parameters, data: StandardizedData, size: int = _DIAGNOSED_ROWS) -> Residuals:
    return Residuals.of(parameters, data, drawn_labels(parameters, data), size)


def diagnosis(family: ModelFamily, residuals: Residuals, level: float) -> Table:
    rows = []
    for check in checks_for(family, residuals.data).values():
        if (found := check.test(residuals)) is None:
            rows.append((check.name, check.measure, np.nan, np.nan, "untested", "more rows with noise"))
            continue
        p_value = found.p_value()
        verdict = "ok" if p_value >= level else "gross" if check.is_gross(found) else "fails"
        rows.append((check.name, check.measure, found.size, p_value, verdict, check.remedy * (verdict != "ok")))
    names = "check", "measure", "size", "p_value", "verdict", "remedy"
    return Table(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
