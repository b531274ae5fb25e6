"""The evidence for each number of regimes, and for each form."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import softmax

from jlm._text import Table
from jlm.forms import Choice, Entry
from jlm.refinement import Stop


def _row(entry: Entry) -> dict[str, Any]:
    (family, _, data, optima), member = entry.fits.fit, entry.member
    vector, data = optima.vector[member : member + 1], data.sets(slice(member, member + 1))
    prior = float(family.log_prior(family.parameters(vector, data)))
    log_likelihood = optima.objective[member] - prior - data.log_jacobian()[0] * (optima.labels is None)
    n_parameters = family.n_parameters(vector, data)
    return {
        "n_regimes": entry.n_regimes,
        "score": entry.score,
        "log_likelihood": log_likelihood,
        "n_parameters": n_parameters,
        "bic": n_parameters * np.log(float(data.samples.total_weight)) - 2 * log_likelihood,
        "approx_posterior": np.nan,
        "converged": optima.sound[member] and optima.stop[member] == Stop.CONVERGED,
        "eligible": entry.fits.sound[member],
        "start": str(optima.start[member]),
    }


def _table(entries: Sequence[Entry]) -> Table:
    rows = [_row(entry) for entry in entries]
    return Table({name: np.array([row[name] for row in rows]) for name in rows[0]})


def check_sound(entries: Sequence[Entry]) -> None:
    if all(np.isneginf(entry.sound_score) for entry in entries):
        orders = sorted({entry.n_regimes for entry in entries})
        raise ValueError(f"No sound fit was found for any K in {orders}. Add rows, or try fewer regimes.")


def evidence_table(entries: Sequence[Entry]) -> Table:
    """One data set's fits in one form. Those with a collapsed regime, or regimes not `distinct`, are not `eligible`.

    `approx_posterior` follows the BIC of X and Y. It follows the score if a candidate has learned a density of x,
    since BIC would then compare the densities.
    """
    check_sound(entries)
    table, inputs = _table(entries), [entry.fits.fit.family.inputs for entry in entries]
    score, eligible = table["score"], table["eligible"]
    if entries[0].fits.fit.data.background is not None and any(part.depends_on_regime for part in inputs):
        # Among gross errors a regime can always gain in the joint likelihood, by claiming a place of its own in x.
        table["distinct"] = (score >= np.maximum.accumulate(np.where(eligible, score, -np.inf))) | ~eligible
        table["eligible"] = eligible & table["distinct"]
    evidence = score if any(part.is_learned for part in inputs) else -table["bic"] / 2
    table["approx_posterior"] = softmax(np.where(table["eligible"], evidence, -np.inf))
    return table


def selection_table(choice: Choice) -> Table:
    """Every K and form that was tried on one data set, with the chosen form first."""
    entries = [*choice.fits.values(), *(entry for entry in choice.tried if entry.form != choice.best.form)]
    table = _table(entries)
    is_open = table["eligible"] if table["eligible"].any() else True
    table["approx_posterior"] = softmax(np.where(is_open, table["score"], -np.inf))
    table["selected"] = np.array([entry == choice.best for entry in entries])
    table["form"] = np.array([entry.in_words() for entry in entries])
    return table
