"""The table of all checks of a fit."""

import numpy as np

from jlm._text import Table
from jlm.data import StandardizedData
from jlm.diagnostics._checks import checks_for, likeliest_first
from jlm.diagnostics._residuals import Residuals, drawn_labels
from jlm.models import ModelFamily, Parameters

_DIAGNOSED_ROWS = 65_536


def drawn_residuals(parameters: Parameters, data: StandardizedData, size: int = _DIAGNOSED_ROWS) -> Residuals:
    return Residuals.of(parameters, data, drawn_labels(parameters, data), size)


def diagnosis(family: ModelFamily, residuals: Residuals, level: float, chose_order: bool = False) -> Table:
    """The checks that fail open the table, the likeliest cause first."""
    checks, rows = checks_for(family, residuals.data, chose_order), {}
    for name, check in checks.items():
        if (found := check.test(residuals)) is None:
            rows[name] = name, check.measure, np.nan, np.nan, "untested", "more rows with noise"
            continue
        p_value = found.p_value()
        verdict = "ok" if p_value >= level else "gross" if check.is_gross(found) else "fails"
        rows[name] = name, check.measure, found.size, p_value, verdict, check.remedy * (verdict != "ok")
    failed = [check for name, check in checks.items() if rows[name][4] in ("gross", "fails")]
    first = [rows.pop(check.name) for check in likeliest_first(failed, residuals)]
    names = "check", "measure", "size", "p_value", "verdict", "remedy"
    return Table(zip(names, map(np.array, zip(*first, *rows.values(), strict=True)), strict=True))
