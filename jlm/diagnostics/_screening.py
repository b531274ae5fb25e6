"""A fit's own quick look at its residuals."""

from functools import cached_property

from jlm._checks import Floats, Ints
from jlm._tensors import to_numpy
from jlm.data import StandardizedData, stretches
from jlm.diagnostics._checks import checks_for, worded
from jlm.diagnostics._diagnosis import drawn_residuals
from jlm.diagnostics._residual_tests import Finding
from jlm.diagnostics._residuals import Residuals
from jlm.models import ModelFamily, Parameters

SCREENED_ROWS = 2_048
_SUSPECT_SHARE, _SUSPECT_LEVEL = 0.3, 1e-3  # of a gross size, and the p-value


def some_rows(data: StandardizedData) -> tuple[Ints, Floats]:
    """Complete rows that carry weight, and their (P, n) values."""
    samples = data.samples
    rows = stretches(samples.n_rows, SCREENED_ROWS)
    if samples.missing is not None:
        rows = rows[~to_numpy(samples.missing[0])[:, rows].any(0)]
    if samples.weight is not None:
        rows = rows[to_numpy(samples.weight[0])[rows] > 0]
    return rows, to_numpy(samples.z)[0, :-1].take(rows, 1)


class Screening:
    """The fit's likeliest labels are at hand. Labels are drawn only to confirm what those suggest."""

    def __init__(
        self,
        family: ModelFamily,
        parameters: Parameters,
        data: StandardizedData,
        labels: Ints,
        chose_order: bool = False,
    ) -> None:
        self.checks, self._parameters = checks_for(family, data, chose_order), parameters
        self._likeliest = Residuals.of(parameters, data, labels, SCREENED_ROWS)
        self._labels_are_sure = family.n_regimes == 1 and data.background is None

    @cached_property
    def residuals(self) -> Residuals:
        """Under drawn labels."""
        data = self._likeliest.data
        return self._likeliest if self._labels_are_sure else drawn_residuals(self._parameters, data, SCREENED_ROWS)

    @cached_property
    def suspects(self) -> dict[str, Finding]:
        """By check, the findings that are plain, though perhaps not gross."""
        checks = [check for check in self.checks.values() if check.symptom]
        # Likeliest labels cut off the residuals, and so understate most departures.
        checks = [c for c in checks if c.is_gross(c.test(self._likeliest), _SUSPECT_SHARE, _SUSPECT_LEVEL)]
        findings = ((check, check.test(self.residuals)) for check in checks)
        return {c.name: found for c, found in findings if found and c.is_gross(found, _SUSPECT_SHARE, _SUSPECT_LEVEL)}

    def symptom(self, check: str, text: str = "") -> str:
        """A suspect in the check's own words, or in that text."""
        return worded(text or self.checks[check].symptom, self.suspects[check], self._likeliest.data)

    def symptoms(self) -> dict[str, str]:
        """By check, the gross findings in words."""
        return {name: self.symptom(name) for name, found in self.suspects.items() if self.checks[name].is_gross(found)}

    def may_gain(self, check: str, needed: float) -> bool:
        """Whether its remedy could add so much to the score. The likeliest labels understate that by up to half."""
        n_rows = float(self._likeliest.data.samples.total_weight)
        return 2 * self.checks[check].gain(self._likeliest).per_row * n_rows > needed
