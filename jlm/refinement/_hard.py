"""Hard labels: alternate joint maximum likelihood of Θ and D with relabelling."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import reduce
from operator import add
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from jlm._tensors import one_hot, to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.initializers import fit_subspaces, label_scatter, vector_from_labels
from jlm.models import ModelFamily, Trait, needs_em
from jlm.refinement._optima import FirstLabels, Optima, Stop, StoppingRule, are_sound, histories, tie_margin


def _pass(
    family: ModelFamily, fitted_on: StandardizedData, labels: Tensor, data: StandardizedData
) -> tuple[Tensor, Tensor]:
    """Fit to (B, S, n) labels. Returns their (B, S) log-likelihood, and the best labels for `data`'s rows.

    It is the likelihood of the residuals alone, which is the joint one with D eliminated and with the noise
    corrected for the degrees of freedom that D takes.
    """
    n_regimes, by_start = family.n_regimes, (len(labels), -1, family.n_regimes)
    subspaces = fit_subspaces(fitted_on, label_scatter(fitted_on, labels, n_regimes))
    members = fitted_on.samples.weighted(one_hot(labels, n_regimes).flatten(1, 2))
    distance = subspaces.distances(fitted_on).clamp_(max=1e200)
    sums, sizes = (
        (distance * members).sum(2).view(by_start),
        data.n_outputs * members.sum(2).view(by_start),
    )
    level = family.noise.profile_level(sums, sizes, subspaces.least_levels(fitted_on).view(by_start))
    objective = -(sums / level + sizes * (2 * torch.pi * level).log()).sum(2) / 2

    if data is not fitted_on:
        distance = subspaces.distances(data)
    cost = distance.unflatten(1, (-1, n_regimes)) / level[..., None] + data.n_outputs * level[..., None].log()
    labels, known = cost.min(2).indices, data.samples.labels
    return objective, labels if known is None else torch.where(known[:, None] >= 0, known[:, None], labels)


def _alternate(family: ModelFamily, starts: FirstLabels, stopping: StoppingRule) -> Optima:
    """The best run of each data set."""
    sets, data, labels, names = starts
    objective, offered = _pass(family, data, labels, data)
    trace, moving = [objective], torch.ones_like(objective, dtype=torch.bool)
    n_iter = torch.zeros_like(objective, dtype=torch.int64)
    for _ in range(stopping.max_iter):
        offer, following = _pass(family, data, offered, data)
        # Rows left out by a start lower the objective on entering, and that is no step back.
        better = moving & ((offer > objective) | (labels < 0).any(2))
        n_iter += moving
        objective, labels = (
            torch.where(better, offer, objective),
            torch.where(better[..., None], offered, labels),
        )
        trace.append(objective)
        moving, offered = better & (following != labels).any(2), following
        if not moving.any():
            break

    n_sets, n_starts = labels.shape[:2]
    set_index, vector = np.arange(n_sets).repeat(n_starts), vector_from_labels(family, data, labels)
    members = data.samples.weighted(one_hot(labels, family.n_regimes).flatten(1, 2))
    counts, table = members.sum(2).view(len(set_index), -1), to_numpy(torch.stack(trace, 2).flatten(0, 1))
    history = histories(table, to_numpy(n_iter).ravel())
    stop = np.where(to_numpy(moving).ravel(), Stop.MAX_ITER, Stop.CONVERGED)
    sound = are_sound(family, data, vector, counts, set_index)
    start = np.array(names * n_sets, dtype=object)
    optima = Optima(vector, counts, set_index, table[:, -1], stop, sound, start, history, labels=labels.flatten(0, 1))
    return optima.best(tie_margin(data)).of(sets)


class HardLabels:
    """Maximum likelihood of Θ, D and the labels together, as an `Optimizer`."""

    takes_vectors: ClassVar[bool] = False

    def traits(self) -> Iterable[Trait]:
        return (Trait.HARD_LABELS,)

    def refusals(self) -> Mapping[Trait, str]:
        return {
            Trait.MISSING_CELLS: needs_em('missing="marginalize"'),
            Trait.WEIGHT_PRIOR: needs_em("weight_prior"),
            Trait.GROUPS: needs_em("groups"),
            Trait.ERROR_BARS: needs_em("error_cov"),
        }

    def from_labels(
        self, family: ModelFamily, data: StandardizedData, starts: Iterable[FirstLabels], stopping: StoppingRule
    ) -> Optima:
        return reduce(add, (_alternate(family, group, stopping) for group in starts))

    def resume(
        self,
        family: ModelFamily,
        data: StandardizedData,
        optima: Optima,
        found_on: StandardizedData,
        stopping: StoppingRule,
    ) -> Optima:
        assert optima.labels is not None
        index = to_tensor(optima.set_index, data.scale.device)
        own = data.sets(index)
        labels = _pass(family, found_on.sets(index), optima.labels[:, None], own)[1]
        return replace(
            _alternate(family, FirstLabels(optima.set_index, own, labels, [""]), stopping), start=optima.start
        )
