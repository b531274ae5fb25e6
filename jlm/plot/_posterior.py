"""Plots of a posterior."""

import numpy as np
from matplotlib.axes import Axes
from sklearn.utils.validation import check_is_fitted

from jlm.estimators import BayesianJumpRegression, column_names
from jlm.plot._common import as_label, axes_or_new


def _check(est: BayesianJumpRegression) -> None:
    if not isinstance(est, BayesianJumpRegression):
        raise TypeError(f"Only a BayesianJumpRegression has a posterior to plot, and not a {type(est).__name__}.")
    check_is_fitted(est)


def posterior(est: BayesianJumpRegression, *, ax: Axes | None = None) -> Axes:
    """The posterior of K beside its prior, and where it moves when the prior's `gap_scale` is halved and doubled."""
    _check(est)
    ax, table = axes_or_new(ax), est.selection_
    orders = table["n_regimes"]
    ax.bar(orders, table["posterior"], color="C0", alpha=0.6, label="posterior")
    ax.plot(orders, table["prior"], "_", color="grey", markersize=24, label="prior")
    ax.plot(orders, table["if_gap_halved"], "v", color="C1", label="gap_scale halved")
    ax.plot(orders, table["if_gap_doubled"], "^", color="C2", label="gap_scale doubled")
    ax.set(xlabel="K", ylabel="probability", xticks=orders, ylim=(0, 1.25), yticks=[0, 0.5, 1])
    ax.legend(fontsize="small", loc="upper center", ncols=2)
    return ax


def draws(
    est: BayesianJumpRegression,
    n_regimes: int | None = None,
    *,
    input: int | None = 0,
    output: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """A histogram of each regime's draws of one coefficient, or with `input=None` of its intercept."""
    _check(est)
    drawn, (inputs, outputs) = est.draws(n_regimes), column_names(est)
    known = [*range(len(inputs)), *[None] * ("intercept" in drawn)]
    if input not in known or output not in range(len(outputs)):
        raise ValueError(f"input must be one of {known} and output below {len(outputs)}, got {input} and {output}.")
    ax, values = (
        axes_or_new(ax),
        drawn["intercept"][..., output] if input is None else drawn["coef"][..., output, input],
    )
    for k, own in enumerate(values.T):  # The prior's tails let a few draws stray far.
        ends = np.quantile(own, [0.002, 0.998])
        ax.hist(own, 30, range=(ends[0], ends[1]), density=True, color=f"C{k}", alpha=0.6, label=f"regime {k}")
    term = "intercept" if input is None else f"slope on {inputs[input]}"
    ax.set(xlabel=as_label(f"{outputs[output]}: {term}"), ylabel="posterior density")
    ax.legend(fontsize="small")
    return ax
