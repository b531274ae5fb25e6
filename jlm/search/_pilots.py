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

_MANY = 0.15  # of the rows: fewer gross errors need no background but the plain one
_NARROW, _WIDE = 0.05, 0.15  # of the background's scale
_DECISIVE = 3.0  # nats


class Pilots(NamedTuple):
    """Some data sets of a batch, numbered from 0, with their fits for each K."""

    target: ModelFamily
    sets: Ints  # their places in the batch
    fits: dict[int, FamilyFit]


def _at_best_order(fits: dict[int, FamilyFit], measure: Callable[[FamilyFit], np.ndarray]) -> np.ndarray:
    """(..., B) a measure of each data set's best fit."""
    best = np.searchsorted(list(fits), likeliest_order(fits))
    return np.stack([measure(fit) for fit in fits.values()], -2)[..., best, np.arange(len(best))]


def _gross_share(fit: FamilyFit) -> Floats:
    return to_numpy(1 - fit.optima.counts.sum(1) / fit.data.samples.total_weight)


def _width(fit: FamilyFit) -> Floats:
    """(B,) the widest regime's residual deviation over the plain background's scale, in its most telling output."""
    family, _, data, optima = fit
    assert data.background is not None
    residual = family.parameters(optima.vector, data).pooled().whitening.output_root.square().sum(3).sqrt()
    return to_numpy((residual / data.background[:, None, 1, data.n_inputs :]).amin(2).amax(1))


def _is_plainly_right(fit: FamilyFit) -> np.ndarray:
    """It has few gross errors, and no regime wide enough to be hiding more."""
    return fit.optima.sound & (_width(fit) < _NARROW) & (_gross_share(fit) < _MANY)


def _needs_histogram(fit: FamilyFit) -> np.ndarray:
    """It has many gross errors, and regimes that a histogram could not pass for."""
    return (_gross_share(fit) > _MANY) & (_width(fit) < _WIDE)


def _scores(fit: FamilyFit) -> Floats:
    """(2, B) the score by BIC, and that score without the density of x."""
    family, _, data, optima = fit
    parameters, cost = family.parameters(optima.vector, data), data.samples.total_weight.log() / 2
    of_x = data.samples.total(log_evidence(parameters, data.samples.without_outputs())).nan_to_num()
    of_x = of_x - cost * family.inputs.n_parameters(parameters, data)
    # A background that holds most rows is a density like the inputs', and is likewise charged by AIC.
    score, size = bic_score(fit), family.outliers.n_parameters(parameters, data)
    refund = to_numpy((cost - 1) * size) * (_gross_share(fit) > 0.5)
    # Some plane always holds a few rows by chance, so the regimes must earn twice their cost over no regimes at all.
    alone = to_numpy(data.samples.total(parameters.outliers.log_density(data.samples)) - cost * size)
    regimes = to_numpy(cost * (family.regimes.n_parameters(parameters, data) + 2 * family.n_regimes))
    score = score + refund * (score > alone + regimes)
    return np.array([score, score - to_numpy(of_x)])


def _relabelled(scout: FamilyFit, pilot: ModelFamily, options: SearchOptions) -> FamilyFit:
    """The pilot's optimum from the labels of a fit in another family."""
    family, sets, data, optima = scout
    pilot = pilot.with_regimes(family.n_regimes)
    labels = decode(family.parameters(optima.vector, data), data.samples).labels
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

    own, background = fitted(family.pilot()), family.outliers.rival()
    if background is None or (settled := _at_best_order(own, _is_plainly_right)).all():
        yield Pilots(family, everyone, own)
        return
    rival = family.with_parts(outliers=background)
    scouting = rival if family.switching.conditions_on_inputs else rival.with_parts(inputs=family.inputs.scouting())
    scouts, candidates = fitted(scouting.pilot()), [(family, own)]
    for plainer in [family] if scouting.inputs is rival.inputs else [family, rival]:
        candidates.append((plainer, {k: _relabelled(fit, plainer.pilot(), options) for k, fit in scouts.items()}))
    candidates.append((scouting, scouts))

    winners, to_beat = np.zeros(len(everyone), dtype=int), _at_best_order(own, _scores)
    for place, (target, fits) in enumerate(candidates[1:], 1):
        wins = ((scores := _at_best_order(fits, _scores)) > to_beat + _DECISIVE).all(0) & ~settled
        if target is not family:
            wins &= _at_best_order(fits, _needs_histogram)
        winners[wins], to_beat[:, wins] = place, scores[:, wins]
    for place, (target, fits) in enumerate(candidates):
        if len(sets := everyone[winners == place]):
            yield Pilots(
                target, sets, {k: fit.select(sets)._replace(sets=everyone[: len(sets)]) for k, fit in fits.items()}
            )
