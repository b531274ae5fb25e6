"""A whole fit: the search in the pilot family, and then the parts that are chosen for each data set."""

from typing import NamedTuple

import numpy as np

from jlm._checks import Generators, Ints
from jlm.data import StandardizedData
from jlm.models import ModelFamily, log_emissions
from jlm.refinement import Optima, maximize
from jlm.search._options import SearchOptions
from jlm.search._over_k import search_over_k
from jlm.search._search import search


class FamilyFit(NamedTuple):
    """Those data sets of a batch whose fits ended in the same family."""

    family: ModelFamily
    sets: Ints  # their places in the batch
    data: StandardizedData  # those data sets alone
    optima: Optima  # one for each, in order


def _with_switching(target: ModelFamily, fit: FamilyFit, member: int, options: SearchOptions) -> FamilyFit:
    """Replace the pilot's switching law by the target's, tuned to one data set, and climb on from there."""
    data, optimum = fit.data.sets(slice(member, member + 1)), fit.optima[[member]].of(0)
    switching, block = target.switching.tuned(
        data, lambda rows: log_emissions(fit.family.parameters(optimum.vector, rows), rows.samples)
    )
    family, vector = fit.family.with_parts(switching=switching), fit.family.with_blocks(optimum.vector, switching=block)
    optimum = maximize(family, data, vector, optimum.set_index, optimum.start, options.stopping)
    return FamilyFit(family, fit.sets[[member]], data, optimum)


def _completed(target: ModelFamily, data: StandardizedData, optima: Optima, options: SearchOptions) -> list[FamilyFit]:
    fit = FamilyFit(target.pilot(), np.arange(data.samples.n_sets), data, optima)
    if fit.family.switching is target.switching:
        return [fit]
    return [_with_switching(target, fit, member, options) for member in range(len(fit.sets))]


def fit_regimes(
    family: ModelFamily, data: StandardizedData, options: SearchOptions, rngs: Generators
) -> list[FamilyFit]:
    return _completed(family, data, search(family.pilot(), data, options, rngs), options)


def fit_orders(
    family: ModelFamily, data: StandardizedData, orders: range, options: SearchOptions, rngs: Generators
) -> dict[int, list[FamilyFit]]:
    best = search_over_k(family.pilot(), data, orders, options, rngs)
    return {k: _completed(family.with_regimes(k), data, optima, options) for k, optima in best.items()}
