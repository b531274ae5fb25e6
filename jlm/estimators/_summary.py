"""A fit as readable text."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jlm._text import align, printable
from jlm.uncertainty import StandardErrors

_METHODS = {"observed": "observed information", "sandwich": "sandwich", "bootstrap": "bootstrap"}


def column_names(est: Any) -> tuple[list[str], list[str]]:
    _, n_outputs, n_inputs = est.coef_.shape
    inputs = list(getattr(est, "feature_names_in_", [f"x{j}" for j in range(n_inputs)]))
    return inputs, est.output_names_ or [f"y{i}" for i in range(n_outputs)]


def _coefficient_rows(est: Any, k: int, errors: StandardErrors | None, level: float) -> Iterator[list[Any]]:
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


def format_summary(
    est: Any, X: Any, Y: Any, errors: StandardErrors | None, level: float, given: dict[str, Any], labelled: bool
) -> str:
    model, (inputs, outputs) = est.model_, column_names(est)
    labels = (
        est.labels_
        if labelled
        else est.predict_regimes(X, Y, lengths=given["lengths"], error_cov=given["error_cov"], groups=given["groups"])
    )
    ending = {
        "converged": "converged",
        "max_iter": "NOT converged",
        "collapsed": "NOT sound (a regime collapsed)",
    }
    lines = [
        f"Jump linear model: {est.n_regimes_} regime{'s' * (est.n_regimes_ > 1)}, "
        f"{est.switching} switching, {len(labels)} rows",
        f"{ending[est.stop_reason_]} after {est.n_iter_} passes from the start '{printable(est.start_)}'",
        f"log-likelihood {est.log_likelihood(X, Y, **given):.4f}, of Y given X "
        f"{est.log_likelihood(X, Y, conditional=True, **given):.4f}; BIC {est.bic(X, Y, **given):.4f}"
        + " (all without the labels)"
        * labelled,
        f"standard errors: {_METHODS[errors.method] if errors else 'none, because hard labels are biased'}",
    ]
    shares = model.switching._shares()
    for k in range(est.n_regimes_):
        weight = "" if shares is None else f", weight {shares[k]:.3f}"
        lines += ["", f"Regime {k}: {np.sum(labels == k)} rows{weight}"]
        lines.append(align(list(_coefficient_rows(est, k, errors, level)), "  "))
    for part in model._parts.values():
        if paragraph := part._summary(model._dims, inputs + outputs, labels):
            lines += ["", *paragraph]
    if given["error_cov"] is not None:
        lines += ["", "The rows have error bars, and the noise above is the intrinsic scatter beyond them."]
    if errors and errors.coef_bias.any():
        lines += ["", "The regimes' inputs differ, so the intervals allow for the bias of a shared input model."]
    if errors and errors.unidentified:
        lines += ["", f"Not identified by these data: {', '.join(errors.unidentified)}"]
    if hasattr(est, "selection_"):
        lines += ["", "Choice of K by BIC", *(f"  {line}" for line in str(est.selection_).splitlines())]
    return "\n".join(lines)
