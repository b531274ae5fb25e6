"""Hard labels: alternate joint maximum likelihood of Θ and D with relabelling."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import torch
from torch import Tensor

from jlm._checks import Ints
from jlm._tensors import best_of, one_hot, slices, to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.initializers import Subspaces, fit_subspaces, label_scatter, vector_from_labels
from jlm.models import ModelFamily, Trait, needs_em
from jlm.refinement._optima import Optima, Referee, Stop, StoppingRule, are_sound, histories, tie_margin

_MEMORY = 2**20  # elements in the tables of one group of data sets


def _likeliest(data: StandardizedData, distance: Tensor, level: Tensor) -> Tensor:
    """(B, S, N) labels, from (B, S, K, N) squared distances and the (B, S, K or 1) levels of the noise."""
    cost = torch.addcmul(data.n_outputs * level[..., None].log(), distance, level[..., None].reciprocal())
    labels, known = best_of(cost.neg_(), 2), data.samples.labels
    return labels if known is None else torch.where(known[:, None] >= 0, known[:, None], labels)


def _pass(family: ModelFamily, data: StandardizedData, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Fit to (B, S, N) labels. Returns their (B, S) log-likelihood, and the best labels under that fit.

    It is the likelihood of the residuals alone, which is the joint one with D eliminated and with the noise
    corrected for the degrees of freedom that D takes.
    """
    n_regimes, by_start = family.n_regimes, (len(labels), -1, family.n_regimes)
    subspaces = fit_subspaces(data, label_scatter(data, labels, n_regimes))
    members = data.samples.weighted(one_hot(labels, n_regimes).flatten(1, 2))
    distance = subspaces.distances(data).clamp_(max=1e200)
    sums, sizes = (
        (distance * members).sum(2).view(by_start),
        data.n_outputs * members.sum(2).view(by_start),
    )
    level = family.noise.profile_level(sums, sizes, subspaces.least_levels(data).view(by_start))
    objective = -(sums / level + sizes * (2 * torch.pi * level).log()).sum(2) / 2

    return objective, _likeliest(data, distance.unflatten(1, (-1, n_regimes)), level)


def _first_labels(family: ModelFamily, data: StandardizedData, vector: Tensor, n_sets: int) -> Tensor:
    """(B, S, N) from the same number of vectors for each data set."""
    maps = family.block(vector, "regimes")
    distance = Subspaces.of_maps(maps.reshape(n_sets, -1, *maps.shape[2:]), data).distances(data).clamp_(max=1e200)
    own = data.constants(np.arange(n_sets).repeat(len(vector) // n_sets))
    level = (family.parameters(vector, own).noise_var / own.noise_shape[:, None]).nanmean(2)
    return _likeliest(data, distance.unflatten(1, (-1, family.n_regimes)), level.unflatten(0, (n_sets, -1)))


def _alternate(
    family: ModelFamily, data: StandardizedData, labels: Tensor, start: np.ndarray, stopping: StoppingRule
) -> Optima:
    """The best run of each data set."""
    objective, offered = _pass(family, data, labels)
    trace, moving = [objective], torch.ones_like(objective, dtype=torch.bool)
    n_iter = torch.zeros_like(objective, dtype=torch.int64)
    for _ in range(stopping.max_iter):
        offer, following = _pass(family, data, offered)
        better = moving & (offer > objective)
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
    optima = Optima(vector, counts, set_index, table[:, -1], stop, sound, start, history, labels=labels.flatten(0, 1))
    return optima.best(tie_margin(data))


class HardLabels:
    """Maximum likelihood of Θ, D and the labels together, as an `Optimizer`."""

    def traits(self) -> Iterable[Trait]:
        return (Trait.HARD_LABELS,)

    def refusals(self) -> Mapping[Trait, str]:
        return {
            Trait.MISSING_CELLS: needs_em('missing="marginalize"'),
            Trait.WEIGHT_PRIOR: needs_em("weight_prior"),
            Trait.GROUPS: needs_em("groups"),
            Trait.ERROR_BARS: needs_em("error_cov"),
        }

    def race(
        self,
        family: ModelFamily,
        data: StandardizedData,
        vector: Tensor,
        set_index: Ints,
        start: Any,
        stopping: StoppingRule,
        referee: Referee,
    ) -> Optima:
        """Hard labels have no likelihood of y given x, so their own objective is their score."""
        names, sizes = np.broadcast_to(np.asarray(start, dtype=object), len(vector)), np.bincount(set_index)
        order, found = np.argsort(set_index, kind="stable"), []
        for size in np.unique(sizes[sizes > 0]).tolist():
            alike = np.flatnonzero(sizes == size)
            for group in slices(len(alike), size * family.n_regimes * data.samples.n_rows, _MEMORY):
                runs, own = (
                    order[np.isin(set_index[order], alike[group])],
                    data.sets(to_tensor(alike[group], vector.device)),
                )
                labels = _first_labels(family, own, vector[to_tensor(runs, vector.device)], len(alike[group]))
                found.append(_alternate(family, own, labels, names[runs], stopping).of(alike[group]))
        best = reduce(add, found)
        return replace(best, score=np.nan_to_num(best.objective, nan=-np.inf))
