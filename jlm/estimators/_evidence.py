"""The evidence for each number of regimes, and the choice by the score."""

import numpy as np
from scipy.special import softmax

from jlm._text import Table
from jlm.estimators._results import SingleFit, lead_of_more_regimes


def evidence_table(fits: dict[int, SingleFit], by_score: bool = False) -> Table:
    """One data set's candidates. Those with a collapsed regime, or regimes not `distinct`, are not `eligible`.

    `approx_posterior` follows the BIC of X and Y. It follows the score if asked to, or if a candidate has learned a
    density of x, since BIC would then compare the densities.
    """
    columns = []
    for fit in fits.values():
        result, member, _ = fit
        one = slice(member, member + 1)
        data = result.data.sets(one)
        prior = float(result.family.log_prior(result.family.parameters(result.vector[one], data)))
        objective, reason = (result.details[name][member] for name in ("history_", "stop_reason_"))
        columns.append(
            (objective[-1] - prior, fit.n_parameters(), fit.score, reason == "converged", reason != "collapsed")
        )
    log_likelihood, n_parameters, score, converged, eligible = map(np.array, zip(*columns, strict=True))
    if not eligible.any():
        raise ValueError(f"No sound fit was found for any K in {list(fits)}. Add rows, or try fewer regimes.")
    inputs, further = [fit.result.family.inputs for fit in fits.values()], {}
    if data.background is not None and any(part.depends_on_regime for part in inputs):
        # Among gross errors a regime can always gain in the joint likelihood, by claiming a place of its own in x.
        further["distinct"] = (score >= np.maximum.accumulate(np.where(eligible, score, -np.inf))) | ~eligible
        eligible &= further["distinct"]
    bic = n_parameters * np.log(float(data.samples.total_weight)) - 2 * log_likelihood
    evidence = score if by_score or any(part.is_learned for part in inputs) else -bic / 2
    return Table(
        {
            "n_regimes": np.array(list(fits)),
            "score": score,
            "log_likelihood": log_likelihood,
            "n_parameters": n_parameters,
            "bic": bic,
            "approx_posterior": softmax(np.where(eligible, evidence, -np.inf)),
            "converged": converged,
            "eligible": eligible,
            **further,
            "start": np.array([str(result.details["start_"][member]) for result, member, _ in fits.values()]),
        }
    )


def best_order(orders: dict[int, list[SingleFit]]) -> list[SingleFit]:
    picks = []
    for candidates in zip(*orders.values(), strict=True):
        table = evidence_table(dict(zip(orders, candidates, strict=True)), by_score=True)
        result, member, _ = candidates[int(table["approx_posterior"].argmax())]
        result.details.setdefault("selection_", [None] * len(result.vector))[member] = table
        picks.append(
            SingleFit(result, member, lead_of_more_regimes(np.where(table["eligible"], table["score"], np.nan)))
        )
    return picks
