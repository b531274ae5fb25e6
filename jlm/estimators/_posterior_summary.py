"""A posterior as readable text."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jlm._text import align
from jlm.estimators._summary import chosen_options, column_names, ratio_section
from jlm.uncertainty import Intervals


def _coefficient_rows(est: Any, k: int, intervals: Intervals) -> Iterator[list[Any]]:
    (inputs, outputs), draws = column_names(est), est.draws_[est.n_regimes_]
    yield ["output", "term", "mean", "deviation", f"{100 * intervals.level:g}% credible"]
    for i, output in enumerate(outputs):
        terms: list[Any] = [(name, "coef", (k, i, j)) for j, name in enumerate(inputs)]
        for name, kind, index in terms + [("(intercept)", "intercept", (k, i))] * ("intercept" in draws):
            own, ends = draws[kind][:, *index], getattr(intervals, kind)[index]
            yield [output, name, own.mean(), f"{own.std():.3g}", "[{:.6g}, {:.6g}]".format(*ends)]


def _of_n_regimes(est: Any, level: float) -> list[str]:
    table, scale = est.selection_, est.prior_.gap_scale
    if len(table["n_regimes"]) == 1:
        return [f"Log-evidence of Y given X: {table['log_evidence'][0]:.2f} ± {table['log_evidence_se'][0]:.2f}"]
    shares = np.array([table[name] for name in ("prior", "posterior", "if_gap_halved", "if_gap_doubled")])
    rows = [
        [k, f"{value:.2f} ± {error:.2f}", *(f"{share:.3f}" for share in own)]
        for k, value, error, own in zip(*list(table.values())[:3], shares.T, strict=True)
    ]
    header = ["K", "log-evidence", "prior", "posterior", f"gap_scale={scale / 2:g}", f"gap_scale={2 * scale:g}"]
    likeliest = table["n_regimes"][shares[2:].argmax(1)]
    verdict = "stays the same" if (likeliest == est.n_regimes_).all() else "is {} and {}".format(*likeliest)
    return [
        "The number of regimes",
        align([header, *rows], "  "),
        f"  K is in {est.plausible_n_regimes(level)} with a probability of {100 * level:g}% or more.",
        f"  With the prior's gap_scale of {scale:g} halved and doubled, the likeliest K {verdict}.",
    ]


def format_posterior(est: Any, intervals: Intervals) -> str:
    model, (inputs, outputs), draws = est.model_, column_names(est), est.draws_[est.n_regimes_]
    lines = [
        f"Posterior of a jump linear model: {est.n_regimes_} regime{'s' * (est.n_regimes_ > 1)}, "
        f"{model._family.switching.name} switching, {len(est.labels_)} rows",
        f"{len(draws['coef'])} draws" + ", which mixed POORLY" * (not est.converged_),
        *chosen_options(est),
        "",
        *_of_n_regimes(est, intervals.level),
    ]
    shares = model.switching._shares()
    for k in range(est.n_regimes_):
        weight = "" if shares is None else f", weight {shares[k]:.3f}"
        lines += ["", f"Regime {k}: {np.sum(est.labels_ == k)} rows{weight}"]
        lines.append(align(list(_coefficient_rows(est, k, intervals)), "  "))
    for part in model._parts.values():
        if paragraph := part._summary(model._dims, inputs + outputs, est.labels_):
            lines += ["", *paragraph]
    if (shifts := getattr(est, "ratio_shifts_", None)) is not None:
        lines += ["", *ratio_section(est, shifts, is_stated=False)]
    return "\n".join(lines)
