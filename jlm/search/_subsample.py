"""The rows on which starts race when there are many, and what to do when those rows were not enough."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jlm._checks import Ints
from jlm._tensors import to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.models import ModelFamily
from jlm.refinement import Optima

_ROWS = 2_048  # at least this many
_ROWS_PER_TERM = 64  # and this many for each coefficient of each regime's first output
_WIDENING = 4
_STRAY_LEVEL = 1e-3  # the chance that any row of the data set passes for a stray when none is


def _size(family: ModelFamily, data: StandardizedData) -> int:
    return max(_ROWS, _ROWS_PER_TERM * family.n_regimes * data.n_terms)


def _subsample(family: ModelFamily, data: StandardizedData, size: int, extra: Ints) -> StandardizedData:
    samples, device = data.samples, data.scale.device
    if samples.n_rows <= 2 * size:
        return data
    rows = family.switching.subsample(data, size)
    if len(extra):
        rows = np.union1d(rows, extra[:: 1 + _WIDENING * len(extra) // size])
    part = data.rows(to_tensor(rows, device))
    first = part.samples.first | to_tensor(np.diff(rows, prepend=-2) != 1, device)
    return replace(part, samples=replace(part.samples, first=first).with_products())


def _known_rows(data: StandardizedData) -> Ints:
    labels = data.samples.labels
    return np.empty(0, dtype=int) if labels is None else np.flatnonzero(to_numpy(labels[0]) >= 0)


def race_rows(family: ModelFamily, data: StandardizedData) -> StandardizedData:
    """Rows spread evenly and alike for every data set, or `data` itself if it is small."""
    return _subsample(family, data, _size(family, data), _known_rows(data))


def rare_regime_subsamples(
    family: ModelFamily, data: StandardizedData, raced: Optima
) -> Iterator[tuple[int, StandardizedData]]:
    """The data sets whose subsample may have missed a rare regime, each with a better subsample.

    The sign is strays: rows that the winner of the race leaves far from every regime. They join the new rows.
    """
    parameters = family.parameters(raced.vector, data)
    strays = to_numpy(parameters.far_rows(data.samples, _STRAY_LEVEL / data.samples.n_rows))
    for set_index in np.flatnonzero(strays.sum(1) > data.n_terms) if family.n_regimes > 1 else ():
        own, extra = (
            data.sets(slice(set_index, set_index + 1)),
            np.union1d(np.flatnonzero(strays[set_index]), _known_rows(data)),
        )
        yield int(set_index), _subsample(family, own, _WIDENING * _size(family, own), extra)
