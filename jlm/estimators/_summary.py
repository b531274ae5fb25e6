"""A fit as readable text."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jlm._checks import Floats, Ints
from jlm._complex import from_real_maps
from jlm._text import Table, align, printable
from jlm.models import Switching
from jlm.search import CLOSE
from jlm.uncertainty import StandardErrors

_MANY_ROWS = 100  # beyond this an interval is all but the normal one
_METHODS = {"observed": "observed information", "sandwich": "sandwich", "bootstrap": "bootstrap"}


def column_names(est: Any) -> tuple[list[str], list[str]]:
    _, n_outputs, n_inputs = est.coef_.shape
    inputs = list(getattr(est, "feature_names_in_", [f"x{j}" for j in range(n_inputs)]))
    return inputs, est.output_names_ or [f"y{i}" for i in range(n_outputs)]


def coefficient_rows(est: Any, k: int, errors: StandardErrors | None, level: float) -> Iterator[list[Any]]:
    (inputs, outputs), intervals = column_names(est), errors and errors._intervals(est.coef_, est.intercept_, level)
    yield ["output", "term", "estimate"] + (["std. error", f"{100 * level:g}% interval"] if errors else [])
    for i, output in enumerate(outputs):
        terms: list[Any] = [(name, "coef", (k, i, j)) for j, name in enumerate(inputs)]
        for name, kind, index in terms + [("(intercept)", "intercept", (k, i))] * (est.model_.intercept is not None):
            estimate, error = getattr(est, f"{kind}_")[index], getattr(errors, kind)[index] if errors else None
            if error is None:
                yield [output, name, estimate]
            elif np.isinf(error):
                yield [output, name, estimate, "unidentified", ""]
            else:
                yield [
                    output,
                    name,
                    estimate,
                    f"{error:.3g}",
                    "[{:.6g}, {:.6g}]".format(*getattr(intervals, kind)[index]),
                ]


def ratio_section(est: Any, shifts: Floats, is_stated: bool) -> list[str]:
    """From how [Θ | b] moves with exact inputs, and then with noisier ones."""
    inputs, outputs = column_names(est)
    moves = [from_real_maps(own) if np.iscomplexobj(est.coef_) else own for own in shifts[:2, ..., :-1]]
    noisiest = "exact outputs" if is_stated and len(outputs) == 1 else "noisiest inputs"
    rows = [
        [f"regime {k}", outputs[i], inputs[j], *((est.coef_ + move)[k, i, j] for move in (0.0, *moves))]
        for k, i, j in np.ndindex(est.coef_.shape)
    ]
    table = align([["", "output", "term", "as fitted", "exact inputs", noisiest], *rows], "  ")
    if is_stated:
        return ["Range of Θ over the noise ratio, which the intervals take as known", table]
    title = "Range of Θ over the plausible noise ratios"
    return [title, table, "  The intervals cover this range. Stating noise_ratio narrows them."]


def chosen_options(est: Any) -> list[str]:
    """One line, if the data chose any."""
    chosen = ", ".join(f"{name}={value!r}" for name, value in getattr(est, "chosen_", {}).items())
    return ["Chosen from the data, and taken as known by the intervals: " + chosen.replace("'", '"')] if chosen else []


def choice_section(est: Any) -> list[str]:
    """The best form for each K, and any other that came close."""
    table = getattr(est, "selection_", {})
    if "form" not in table:  # Nothing was chosen, or an earlier release chose K.
        return ["Choice of K by the score", *(f"  {line}" for line in str(table).splitlines())] if table else []
    scores = np.where(table["eligible"], table["score"], -np.inf)
    behind = table["score"][table["selected"]] - table["score"]
    rows: list[list[Any]] = []
    for row in np.lexsort((-scores, table["n_regimes"])):
        is_close = table["eligible"][row] and behind[row] < CLOSE
        if is_close or not rows or rows[-1][1] != table["n_regimes"][row]:
            verdict = "chosen" if table["selected"][row] else "close" if is_close else ""
            verdict = verdict if table["eligible"][row] else "unsound"
            rows.append([table["form"][row], table["n_regimes"][row], f"{table['score'][row]:.2f}", verdict])
    return ["Choice of K and the form by the score", align([["form", "K", "score", ""], *rows], "  ")]


def diagnosis_section(table: Table) -> list[str]:
    lines = ["Checks of the model"]
    rows = [
        [check, verdict, *(["", ""] if verdict == "untested" else [f"{measure} {size:.3g}", f"p = {p_value:.2g}"])]
        for check, measure, size, p_value, verdict, _ in zip(*table.values(), strict=True)
    ]
    lines.append(align(rows, "  "))
    if n_failed := np.isin(table["verdict"], ("fails", "gross")).sum():
        rest = " That is the likeliest cause, and may end the other failures too." * bool(n_failed > 1)
        lines.append(f"  For {table['check'][0]}, use {table['remedy'][0]}.{rest}")
    return lines


def format_summary(
    est: Any,
    X: Any,
    Y: Any,
    labels: Ints,
    errors: StandardErrors | None,
    level: float,
    given: dict[str, Any],
    labelled: bool,
    sections: list[list[str]],
) -> str:
    model, (inputs, outputs) = est.model_, column_names(est)
    ending = {
        "converged": "converged",
        "max_iter": "NOT converged",
        "collapsed": "NOT sound (a regime collapsed)",
    }
    is_known = isinstance(est.switching, Switching)
    law = "known " * is_known + model._family.switching.name
    lines = [
        f"Jump linear model: {est.n_regimes_} regime{'s' * (est.n_regimes_ > 1)}, {law} switching, {len(labels)} rows",
        f"{ending[est.stop_reason_]} after {est.n_iter_} passes from the start '{printable(est.start_)}'",
        f"log-likelihood {est.log_likelihood(X, Y, **given):.4f}, of Y given X "
        f"{est.log_likelihood(X, Y, conditional=True, **given):.4f}; BIC {est.bic(X, Y, **given):.4f}"
        + " (all without the labels)"
        * labelled,
        f"standard errors: {_METHODS[errors.method] if errors else 'none, because hard labels are biased'}",
        *chosen_options(est),
    ]
    shares = model.switching._shares()
    for k in range(est.n_regimes_):
        weight = "" if shares is None else f", weight {shares[k]:.3f}"
        dof = np.inf if errors is None or errors.residual_dof is None else errors.residual_dof[k]
        small = f"; intervals by Student's t with {dof:.3g} degrees of freedom" * bool(dof < _MANY_ROWS)
        lines += ["", f"Regime {k}: {np.sum(labels == k)} rows{weight}{small}"]
        lines.append(align(list(coefficient_rows(est, k, errors, level)), "  "))
    for part in model._parts.values():
        if paragraph := part._summary(model._dims, inputs + outputs, labels):
            lines += ["", *paragraph]
    if (
        errors
        and errors.switching is not None
        and errors.switching.ndim == 2
        and not is_known
        and errors.switching.shape[0] == est.n_regimes_
    ):
        rows = [[f"from {i}", *(f"{error:.4f}" for error in row)] for i, row in enumerate(errors.switching)]
        header = ["", *(f"to {j}" for j in range(est.n_regimes_))]
        lines += ["", "Standard errors of the transitions", align([header, *rows], "  ")]
    if given["error_cov"] is not None:
        lines += ["", "The rows have error bars, and the noise above is the intrinsic scatter beyond them."]
    if errors and errors.coef_bias.any():
        lines += ["", "The regimes' inputs differ, so the intervals allow for the bias of a shared input model."]
    if errors and errors.unidentified:
        lines += ["", f"Not identified by these data: {', '.join(errors.unidentified)}"]
    return "\n".join(lines + [line for section in sections if section for line in ("", *section)])
