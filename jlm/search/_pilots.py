"""The search in the pilot family, under each background of gross errors that the model has."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jlm._checks import Floats, Ints
from jlm._tensors import to_numpy
from jlm.data import StandardizedData
from jlm.models import ModelFamily, decode, log_evidence
from jlm.refinement import FirstLabels, Optima
from jlm.search._family_fit import FamilyFit, bic_score, likeliest_order
from jlm.search._options import SearchOptions


class Pilots(NamedTuple):
    """Some data sets of a batch, numbered from 0, with their fits for each K."""

    target: ModelFamily
    sets: Ints  # their places in the batch
    fits: dict[int, FamilyFit]


def _best_scores(fits: dict[int, FamilyFit]) -> Floats:
    """(2, B) the score by BIC of the best K, and that score without the density of x."""
    best, scores = likeliest_order(fits), np.empty((2, len(fits), len(next(iter(fits.values())).sets)))
    for place, fit in enumerate(fits.values()):
        family, _, data, optima = fit
        parameters = family.parameters(optima.vector, data)
        of_x = data.samples.total(log_evidence(parameters, data.samples.without_outputs()))
        of_x = of_x - family.inputs.n_parameters(parameters, data) * data.samples.total_weight.log() / 2
        # A background that holds most rows is a density like the inputs', and is likewise charged by AIC.
        total = data.samples.total_weight
        refund = (
            (optima.counts.sum(1) < total / 2) * family.outliers.n_parameters(parameters, data) * (total.log() / 2 - 1)
        )
        scores[:, place] = (score := bic_score(fit) + to_numpy(refund)), score - to_numpy(of_x.nan_to_num())
    return scores[:, np.searchsorted(list(fits), best), np.arange(len(best))]


def _relabelled(scout: FamilyFit, pilot: ModelFamily, options: SearchOptions) -> FamilyFit:
    """The pilot's optimum from the labels of a fit under other inputs."""
    family, sets, data, optima = scout
    pilot, labels = (
        pilot.with_regimes(family.n_regimes),
        decode(family.parameters(optima.vector, data), data.samples).labels,
    )
    found = options.optimizer.from_labels(
        pilot, data, [FirstLabels(sets, data, labels[:, None], [""])], options.stopping
    )
    return FamilyFit(pilot, sets, data, replace(found, start=optima.start))


def search_pilots(
    family: ModelFamily,
    data: StandardizedData,
    options: SearchOptions,
    search: Callable[[ModelFamily], dict[int, Optima]],
) -> Iterator[Pilots]:
    """A rival background must explain y given x better too. Otherwise it may only have learned the inputs' shape."""
    everyone = np.arange(data.samples.n_sets)

    def fitted(pilot: ModelFamily) -> dict[int, FamilyFit]:
        return {k: FamilyFit(pilot.with_regimes(k), everyone, data, optima) for k, optima in search(pilot).items()}

    own = fitted(family.pilot())
    if (background := family.outliers.rival()) is None:
        yield Pilots(family, everyone, own)
        return
    rival = family.with_parts(outliers=background)
    scouting = rival if family.switching.conditions_on_inputs else rival.with_parts(inputs=family.inputs.scouting())
    candidates = [(family, own), (scouting, scouts := fitted(scouting.pilot()))]
    if scouting.inputs is not rival.inputs:
        candidates.insert(1, (rival, {k: _relabelled(fit, rival.pilot(), options) for k, fit in scouts.items()}))

    winners, to_beat = np.zeros(len(everyone), dtype=int), _best_scores(own)
    for place, (_, fits) in enumerate(candidates[1:], 1):
        wins = ((scores := _best_scores(fits)) > to_beat).all(0)
        winners[wins], to_beat[:, wins] = place, scores[:, wins]
    for place, (target, fits) in enumerate(candidates):
        if len(sets := everyone[winners == place]):
            yield Pilots(
                target, sets, {k: fit.select(sets)._replace(sets=everyone[: len(sets)]) for k, fit in fits.items()}
            )
