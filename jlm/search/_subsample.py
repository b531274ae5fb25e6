"""The rows on which starts race when there are many, and what to do when those rows were not enough."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jlm._checks import Ints
from jlm._tensors import to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.models import ModelFamily, far_rows
from jlm.refinement import Optima

_ROWS = 2_048  # at least this many
_ROWS_PER_TERM = 64  # and this many for each coefficient of each regime's first output
_WIDENING = 4
_STRAY_LEVEL = 1e-3  # the chance that any row of the data set passes for a stray when none is


def race_size(family: ModelFamily, data: StandardizedData) -> int:
    return max(_ROWS, _ROWS_PER_TERM * family.n_regimes * data.n_terms)


def subsample_with(
    family: ModelFamily, data: StandardizedData, size: int, extra: Ints
) -> tuple[StandardizedData, Ints]:
    """About `size` rows and the `extra` ones, with their places; or all, if there are no more than twice as many."""
    samples, device = data.samples, data.scale.device
    if samples.n_rows <= 2 * size:
        return data, np.arange(samples.n_rows)
    taken = np.zeros(samples.n_rows, dtype=bool)
    taken[family.switching.subsample(data, size)] = taken[extra] = True
    rows = np.flatnonzero(taken)
    part = data.rows(to_tensor(rows, device))
    first = part.samples.first | to_tensor(np.diff(rows, prepend=-2) != 1, device)
    return replace(part, samples=replace(part.samples, first=first).with_products()), rows


def subsample(family: ModelFamily, data: StandardizedData, size: int, *extra: Ints) -> StandardizedData:
    """About `size` rows, alike for every data set, or `data` itself if it has no more than twice as many.

    Rows with known labels and each group of `extra` ones join them, thinned if they are many.
    """
    labels = data.samples.labels
    known = np.arange(0) if labels is None else np.flatnonzero(to_numpy(labels[0]) >= 0)
    thinned = [group[:: 1 + _WIDENING * len(group) // size] for group in (*extra, known)]
    return subsample_with(family, data, size, np.concatenate(thinned))[0]


def racing_family(family: ModelFamily, some: StandardizedData, data: StandardizedData) -> ModelFamily:
    """The family for a race on `some` of the rows of `data`."""
    return family if some is data else family.with_parts(switching=family.switching.for_subsample())


def race_rows(family: ModelFamily, data: StandardizedData) -> StandardizedData:
    return subsample(family, data, race_size(family, data))


def _strays(family: ModelFamily, data: StandardizedData, optima: Optima) -> np.ndarray:
    """(B, N) the rows that are far from every regime, where they are enough for another."""
    parameters = family.parameters(optima.vector, data)
    far = to_numpy(far_rows(parameters, data.samples, _STRAY_LEVEL / data.samples.n_rows))
    return far & (far.sum(1, keepdims=True) > data.n_terms)


def has_strays(family: ModelFamily, data: StandardizedData, optima: Optima) -> bool:
    return bool(_strays(family, data, optima).any())


def rare_regime_subsamples(
    family: ModelFamily, data: StandardizedData, raced: Optima
) -> Iterator[tuple[int, StandardizedData]]:
    """The data sets whose subsample may have missed a rare regime, each with a better subsample.

    The sign is strays: rows that the winner of the race leaves far from every regime. They join the new rows.
    """
    strays = _strays(family, data, raced)
    for set_index in np.flatnonzero(strays.any(1)) if family.n_regimes > 1 else ():
        own, extra = data.sets(slice(set_index, set_index + 1)), np.flatnonzero(strays[set_index])
        yield int(set_index), subsample(family, own, _WIDENING * race_size(family, own), extra)
