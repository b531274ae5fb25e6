"""Which starts a search runs."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from jlm._checks import Generators, Ints
from jlm._tensors import join, one_hot, slices, to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.initializers import STARTS, max_regimes, spectral_clustering, trimmed
from jlm.models import ModelFamily
from jlm.refinement import FirstLabels
from jlm.search._options import SearchOptions

_START_WORK = 2**16  # rows × regimes × starts: small problems get more starts, which cost them little
_FEWEST_STARTS, _MOST_STARTS = 16, 96
_START_MEMORY = 2**22  # elements for the starts of one group of data sets
_SCS_KMEANS_STEPS = 3  # EM finishes the job
_CLEAR_GAP = 0.2  # of the Laplacian's eigenvalue K + 1: below this, SCS's start is not trusted alone


def agreeing(data: StandardizedData, labels: Tensor, n_regimes: int) -> Tensor:
    """Renumber each start's (B, S, N) labels to agree with the known ones, and put those in."""
    known = data.samples.labels
    if known is None:
        return labels
    overlap = to_numpy(one_hot(labels, n_regimes) @ one_hot(known[:, None], n_regimes).mT)
    names = [[[*linear_sum_assignment(table, maximize=True)[1], -1] for table in tables] for tables in overlap]
    renamed = to_tensor(names, labels.device).gather(2, labels % (n_regimes + 1))
    return torch.where((known[:, None] >= 0) & (renamed >= 0), known[:, None], renamed)


def given_start(family: ModelFamily, data: StandardizedData, options: SearchOptions) -> FirstLabels | None:
    """The one start, where there is nothing to search for."""
    labels, name = data.samples.labels, "labels"
    if labels is not None and (labels >= 0).all():
        labels = labels[:, None]
    elif options.labels is not None:
        labels, name = agreeing(data, options.labels[:, None], family.n_regimes), options.init
    elif family.n_regimes == 1 and data.background is None:
        labels, name = torch.zeros_like(data.samples.z[:, :1], dtype=torch.int64), "least squares"
    else:
        return None
    if data.trim and not (family.outliers.own_starts and (labels < 0).any()):
        labels = trimmed(data, labels, family.n_regimes)
    return FirstLabels(np.arange(len(labels)), data, labels, [name])


def uses_scs(family: ModelFamily, data: StandardizedData, options: SearchOptions) -> bool:
    serves = data.n_inputs > 0 and 1 < family.n_regimes <= max_regimes(data.n_inputs, data.n_outputs, data.intercept)
    return options.init == "scs" or (options.init == "auto" and serves and not family.outliers.own_starts)


def scs_start(
    family: ModelFamily, data: StandardizedData, options: SearchOptions, rngs: Generators
) -> tuple[FirstLabels, np.ndarray]:
    """SCS's labels, and whether each data set's graph falls clearly into K parts."""
    found = spectral_clustering(data, family.n_regimes, rngs, max_iter=_SCS_KMEANS_STEPS)
    inner, outer = found.eigenvalues[:, -2], found.eigenvalues[:, -1]
    clear = found.full_rank & (outer - inner > _CLEAR_GAP * outer)
    labels = agreeing(data, found.labels[:, None], family.n_regimes)
    variants = family.switching.label_variants(labels) if options.init == "auto" else {}
    names = ["scs", *(f"{name} scs" for name in variants)]
    return FirstLabels(np.arange(len(labels)), data, join([labels, *variants.values()], 1), names), to_numpy(clear)


def count_starts(family: ModelFamily, data: StandardizedData, options: SearchOptions) -> int:
    work = data.samples.n_rows * family.n_regimes
    return options.n_init or int(np.clip(_START_WORK // work, _FEWEST_STARTS, _MOST_STARTS))


def other_starts(
    family: ModelFamily, data: StandardizedData, options: SearchOptions, n_starts: int, sets: Ints, rngs: Generators
) -> Iterator[FirstLabels]:
    """The starts other than SCS for the data sets `sets`, as many of those at a time as memory allows."""
    cycle, n_regimes = [options.init], family.n_regimes
    if options.init == "auto" and family.outliers.own_starts:
        cycle, n_starts = family.outliers.own_starts, min(n_starts, options.n_init or _FEWEST_STARTS)
    elif options.init == "auto":
        favoured = family.switching.favoured_start
        cycle = ["subsets", favoured, "k-subspaces", "local", "subsets", favoured, "random", "neighbourhoods"]
    names = sorted(np.resize(cycle, n_starts).tolist(), key=cycle.index)
    for group in slices(len(sets), n_starts * data.samples.n_rows * max(n_regimes, 4), _START_MEMORY):
        own, own_rngs = data.sets(to_tensor(sets[group], data.scale.device)), [rngs[b] for b in sets[group]]
        labels = [STARTS[name](own, n_regimes, names.count(name), own_rngs) for name in dict.fromkeys(names)]
        yield FirstLabels(sets[group], own, agreeing(own, torch.cat(labels, 1), n_regimes), names)
