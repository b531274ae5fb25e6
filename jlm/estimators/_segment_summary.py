"""A record's segments as readable text."""

from typing import Any

import numpy as np

from jlm._checks import Ints
from jlm._text import align, printable
from jlm.estimators._summary import coefficient_rows, column_names
from jlm.estimators._times import as_text
from jlm.uncertainty import StandardErrors


def time_of(est: Any, row: int) -> str:
    return str(row) if est.times_ is None else printable(as_text(est.times_[row]))


def _epochs(est: Any, ends: Ints, level: float) -> list[str]:
    dated, labels = est.times_ is not None, est.labels_
    rows = [
        [
            time_of(est, epoch),
            *[epoch] * dated,
            f"{labels[epoch - 1]} to {labels[epoch]}",
            " to ".join(time_of(est, n) for n in own),
        ]
        for epoch, own in zip(est.switch_times_, ends, strict=True)
    ]
    header = ["time" if dated else "row", *["row"] * dated, "regime", f"{100 * level:g}% interval"]
    return ["", "Epochs: the first row of each new segment", align([header, *rows], "  ")] if rows else []


def format_segments(est: Any, ends: Ints, errors: StandardErrors, level: float, log_likelihood: float) -> str:
    model, (inputs, outputs), n_changes = est.model_, column_names(est), est.n_changes_
    lines = [
        f"Change-point regression: {n_changes} change{'s' * (n_changes != 1)} in {len(est.labels_)} rows, "
        f"segments of at least {est.min_length_}" + ", NOT converged" * (not est.converged_),
        f"log-likelihood of Y given X {log_likelihood:.4f}; test of no change: p = {est.no_change_p_value_:.2g}",
    ]
    if est.autocorrelation_:
        lines.append(f"the test and all intervals allow for an autocorrelation of {est.autocorrelation_:.2f}")
    lines += _epochs(est, ends, level)
    edges = np.r_[0, est.switch_times_, len(est.labels_)]
    for k in range(est.n_regimes_):
        own = np.flatnonzero(est.labels_[edges[:-1]] == k)
        where = f"{time_of(est, edges[own[0]])} to {time_of(est, edges[own[0] + 1] - 1)}"
        lines += [
            "",
            f"Regime {k}: {np.diff(edges)[own].sum()} rows, {where if len(own) == 1 else f'in {len(own)} segments'}",
        ]
        lines.append(align(list(coefficient_rows(est, k, errors, level)), "  "))
    return "\n".join([*lines, "", *model.noise._summary(model._dims, inputs + outputs, est.labels_)])
