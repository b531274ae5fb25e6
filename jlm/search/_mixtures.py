"""From rough mixtures of inputs to finished fits: other numbers of regimes, the table of weights, and all rows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from torch import Tensor

from jlm._checks import Generators
from jlm.refinement import StoppingRule, maximize
from jlm.search._components import aic_score, mixture_of, rough_optima
from jlm.search._family_fit import FamilyFit
from jlm.search._moves import merges, splits


def _from_pilot(pilot: FamilyFit, fit: FamilyFit, n_tables: int) -> Tensor:
    """The pilot's regimes and noise, with the components of `fit` weighted alike in every regime."""
    inputs = mixture_of(fit.family).pooled_over_regimes(fit.family.block(fit.optima.vector, "inputs"), n_tables)
    return pilot.family.with_blocks(pilot.optima[fit.sets].vector, inputs=inputs)


def other_orders(
    fit: FamilyFit, pilots: dict[int, FamilyFit], stopping: StoppingRule, rngs: Generators
) -> dict[int, FamilyFit]:
    """Mixtures for every K of `pilots` with the components of `fit`, so that only the regimes tell them apart."""
    (family, sets, data, _), own = fit, fit.family.n_regimes
    at, best = {k: family.with_regimes(k) for k in pilots}, {own: fit.optima}
    for k in sorted(pilots.keys() - {own}, key=lambda k: abs(k - own)):
        moves = merges(at[k + 1], best[k + 1]) if k < own else splits(at[k - 1], data, best[k - 1], rngs)
        best[k] = rough_optima(at[k], data, [_from_pilot(pilots[k], fit, k)], stopping, moves)
    # The components have gone on improving on the way up, and that is no evidence for more regimes.
    for k in sorted((k for k in pilots if k - 1 in pilots and k <= own + 1), reverse=True):
        best[k - 1] = rough_optima(at[k - 1], data, [best[k - 1].vector], stopping, merges(at[k], best[k]))
    return {k: FamilyFit(at[k], sets, data, best[k]) for k in pilots}


def _best_tables(fit: FamilyFit, pilot: FamilyFit, stopping: StoppingRule) -> Iterator[FamilyFit]:
    """By AIC: free weights, each component in one regime only, or the same weights in every regime."""
    (family, _, data, optima), mixture, rivals = fit, mixture_of(fit.family), [fit]
    if mixture.locates_regimes:
        exclusive = family.with_blocks(
            optima.vector, inputs=mixture.made_exclusive(family.block(optima.vector, "inputs"))
        )
        alike = family.with_parts(inputs=replace(mixture, by_regime=False))
        for each, vector in ((family, exclusive), (alike, _from_pilot(pilot, fit, 1))):
            rivals.append(fit._replace(family=each, optima=rough_optima(each, data, [vector], stopping)))
    winners = np.argmax([aic_score(rival) for rival in rivals], 0)
    return (rivals[winner].select(np.flatnonzero(winners == winner)) for winner in np.unique(winners))


def finished(rough: FamilyFit, pilot: FamilyFit, stopping: StoppingRule) -> Iterator[FamilyFit]:
    """Carry mixtures over to all rows of the `pilot`'s data sets, then hold the components and converge."""
    for family, sets, _, optima in _best_tables(rough, pilot, stopping):
        own, held = pilot.select(sets), family.with_parts(inputs=replace(mixture_of(family), held=True))
        for stage in (family, held):
            optima = maximize(stage, own.data, optima.vector, optima.set_index, own.optima.start, stopping)
        yield own._replace(family=held, optima=optima)
