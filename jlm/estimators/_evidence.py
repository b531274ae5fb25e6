"""The evidence for each number of regimes, and the choice by BIC."""

from typing import Any

import numpy as np

from jlm._text import Table
from jlm.estimators._results import SingleFit
from jlm.search import gains_on_all_before, placeless_score


def evidence_table(fits: dict[int, SingleFit]) -> Table:
    """One data set's candidates. Those with a collapsed regime, or regimes not `distinct`, are not `eligible`."""
    columns = []
    placeless: list[Any] = []
    for fit in fits.values():
        result, member = fit
        one = slice(member, member + 1)
        data = result.data.sets(one)
        prior = float(result.family.log_prior(result.family.parameters(result.vector[one], data)))
        placeless.append(placeless_score(result.family, data, result.vector[one]))
        objective, reason = (result.details[name][member] for name in ("history_", "stop_reason_"))
        columns.append((objective[-1] - prior, fit.n_parameters(), reason == "converged", reason != "collapsed"))
    log_likelihood, n_parameters, converged, eligible = map(np.array, zip(*columns, strict=True))
    if not eligible.any():
        raise ValueError(f"No sound fit was found for any K in {list(fits)}. Add rows, or try fewer regimes.")
    further = {}
    if placeless[0] is not None and any(fit.result.family.inputs.depends_on_regime for fit in fits.values()):
        scores = np.concatenate(placeless)
        further["distinct"] = gains_on_all_before(np.where(eligible, scores, -np.inf)) | ~eligible
        eligible &= further["distinct"]
    bic = n_parameters * np.log(float(data.samples.total_weight)) - 2 * log_likelihood
    weight = np.exp(np.where(eligible, (bic[eligible].min() - bic) / 2, -np.inf))
    return Table(
        {
            "n_regimes": np.array(list(fits)),
            "log_likelihood": log_likelihood,
            "n_parameters": n_parameters,
            "bic": bic,
            "approx_posterior": weight / weight.sum(),
            "converged": converged,
            "eligible": eligible,
            **further,
            "start": np.array([str(result.details["start_"][member]) for result, member in fits.values()]),
        }
    )


def pick_by_bic(orders: dict[int, list[SingleFit]]) -> list[SingleFit]:
    picks = []
    for candidates in zip(*orders.values(), strict=True):
        table = evidence_table(dict(zip(orders, candidates, strict=True)))
        result, member = candidates[int(table["approx_posterior"].argmax())]
        result.details.setdefault("selection_", [None] * len(result.vector))[member] = table
        picks.append(SingleFit(result, member))
    return picks
