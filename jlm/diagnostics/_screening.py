"""A fit's own quick look at its residuals."""

from functools import cached_property

import numpy as np
from scipy.special import chdtri

from jlm._checks import Floats, Ints
from jlm._tensors import TINY, to_numpy
from jlm.data import StandardizedData
from jlm.diagnostics._checks import checks_for, worded
from jlm.diagnostics._diagnosis import drawn_residuals
from jlm.diagnostics._residual_tests import Finding
from jlm.diagnostics._residuals import Residuals, stretches
from jlm.models import ModelFamily, Parameters

SCREENED_ROWS = 2_048
_SUSPECT_SHARE, _SUSPECT_LEVEL = 0.3, 1e-3  # of a gross size, and the p-value
_POOLED_SHARE = 0.15  # of the residual variance; the attenuation by noisy inputs explains less
_NORMAL_MAD = 0.6745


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

    def hints_at(self, check: str) -> bool:
        """Regimes through the origin can follow an offset by dividing the inputs. One regression of all rows cannot."""
        if check in self.suspects or check != "offsets" or check not in self.checks or not self._likeliest.regimes:
            return check in self.suspects
        data, rows = self._likeliest.data, np.concatenate([own.rows for own in self._likeliest.regimes])
        z = to_numpy(data.samples.z[0])[:, rows]
        columns = np.concatenate([z[: data.n_inputs], z[-1:], z[data.n_inputs : -1]]).T
        triangle = np.asarray(np.linalg.qr(columns, "r"))
        squares = np.square(triangle[data.n_inputs :, data.n_inputs + 1 :])
        share = (squares[0] / (squares.sum(0) + TINY)).max()
        return bool(share > _POOLED_SHARE and share * len(rows) > chdtri(1, _SUSPECT_LEVEL))

    def deviance_at_stake(self, check: str) -> float:
        """A generous guess at what the remedy of a check of the noise, or of the groups, would take off -2 log L."""
        if not self._likeliest.regimes:
            return 0.0
        values = np.concatenate([own.values for own in self._likeliest.regimes])
        variance, n_rows = np.square(values).mean(), float(self._likeliest.data.samples.total_weight)
        if gain := self.checks[check].remedies[0].gain:
            return 2 * n_rows * gain(self._likeliest).per_row
        if check in ("heavy tails", "growing noise"):
            return n_rows * values.shape[1] * np.log(variance / (np.median(np.abs(values) / _NORMAL_MAD) ** 2 + TINY))
        if check == "unequal regimes":
            levels = [
                len(own.values) * np.log(variance / (np.square(own.values).mean() + TINY))
                for own in self._likeliest.regimes
            ]
            return 2 * n_rows * values.shape[1] * sum(levels) / len(values)
        return -2 * n_rows * np.linalg.slogdet(values.T @ values / len(values) / variance).logabsdet
