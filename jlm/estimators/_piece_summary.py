"""Pieces and their borders as readable text."""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from jlm._text import align, printable
from jlm.estimators._summary import coefficient_rows, column_names
from jlm.pieces import Uncertainty
from jlm.uncertainty import StandardErrors


def border_terms(est: Any) -> list[str]:
    """The names of the columns of `borders_`."""
    inputs = column_names(est)[0]
    products = [f"{a}·{b}" for a, b in combinations_with_replacement(inputs, 2)]
    return ["(constant)", *inputs, *products][: est.borders_.shape[1]]


def _interval(ends: Any) -> str:
    return "[{:.6g}, {:.6g}]".format(*ends) if ends[0] < ends[1] else "sets the scale"


def _thresholds(est: Any, found: Uncertainty, level: float) -> list[str]:
    rows = [
        [f"{j} and {j + 1}", est.thresholds_[j], "not determined" if j in found.undetermined else _interval(ends)]
        for j, ends in enumerate(found.threshold_intervals(level))
    ]
    title = f"Thresholds of {printable(column_names(est)[0][found.problem.split_on or 0])}"
    return ["", title, align([["between", "estimate", f"{100 * level:g}% interval"], *rows], "  ")] if rows else []


def _regions(est: Any, found: Uncertainty, level: float) -> list[str]:
    lines = []
    for (k, j), coef, ends in zip(est.border_regimes_, est.borders_, found.border_intervals(level), strict=True):
        intervals = ["not determined" if np.isinf(own).any() else _interval(own) for own in ends]
        rows = [
            ["term", "estimate", f"{100 * level:g}% interval"],
            *zip(border_terms(est), coef, intervals, strict=True),
        ]
        lines += ["", f"Border: this sum is negative in regime {k} and positive in regime {j}", align(rows, "  ")]
    return lines


def format_pieces(est: Any, found: Uncertainty, errors: StandardErrors, level: float, log_likelihood: float) -> str:
    model, (inputs, outputs), size = est.model_, column_names(est), est.n_regimes_
    lines = [
        f"Piecewise regression: {size} {'joined ' * (est.continuous and size > 1)}piece{'s' * (size > 1)}, "
        f"{len(est.labels_)} rows" + ", NOT converged" * (not est.converged_),
        f"log-likelihood of Y given X {log_likelihood:.4f}",
        *(_thresholds if est.border == "threshold" else _regions)(est, found, level),
    ]
    for k in range(size):
        lines += ["", f"Regime {k}: {np.sum(est.labels_ == k)} rows"]
        lines.append(align(list(coefficient_rows(est, k, errors, level)), "  "))
    lines += ["", *model.noise._summary(model._dims, inputs + outputs, est.labels_)]
    if "error_cov" in est.fitted_with_:
        lines += ["", "The rows have error bars, and the noise above is the intrinsic scatter beyond them."]
    if hasattr(est, "selection_"):
        lines += ["", "Choice of K by the score", *(f"  {line}" for line in str(est.selection_).splitlines())]
    return "\n".join(lines)
