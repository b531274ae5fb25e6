"""The table of all checks of a fit."""

from collections.abc import Callable

import numpy as np

from jlm._text import Table
from jlm.data import StandardizedData
from jlm.diagnostics._checks import Check, checks_for
from jlm.diagnostics._residuals import Residuals, drawn_labels
from jlm.models import ModelFamily, Parameters

_DIAGNOSED_ROWS = 65_536


def drawn_residuals(parameters: Parameters, data: StandardizedData, size: int = _DIAGNOSED_ROWS) -> Residuals:
    return Residuals.of(parameters, data, drawn_labels(parameters, data), size)


def diagnosis(
    family: ModelFamily,
    residuals: Residuals,
    level: float,
    chose_order: bool = False,
    advice: Callable[[list[Check], list[Check]], dict[str, str]] | None = None,
) -> Table:
    """`advice` takes the gross and the other failures, and gives their remedies in the order that opens the table."""
    checks, rows = checks_for(family, residuals.data, chose_order), {}
    for name, check in checks.items():
        if (found := check.test(residuals)) is None:
            rows[name] = name, check.measure, np.nan, np.nan, "untested", "more rows with noise"
            continue
        p_value = found.p_value()
        verdict = "ok" if p_value >= level else "gross" if check.is_gross(found) else "fails"
        rows[name] = name, check.measure, found.size, p_value, verdict, check.remedy * (verdict != "ok")
    gross, others = ([checks[name] for name in checks if rows[name][4] == verdict] for verdict in ("gross", "fails"))
    remedies = advice(gross, others) if advice and (gross or others) else {}
    first = [(*rows.pop(name)[:-1], remedy) for name, remedy in remedies.items()]
    names = "check", "measure", "size", "p_value", "verdict", "remedy"
    return Table(zip(names, map(np.array, zip(*first, *rows.values(), strict=True)), strict=True))
