"""A short cut for many regimes that persist, where a race is dear and its subsample may miss some of them."""

import numpy as np

from jlm.data import StandardizedData
from jlm.initializers import cluster_windows, window_length
from jlm.models import ModelFamily
from jlm.refinement import FirstLabels, Optima
from jlm.search._options import SearchOptions

CLUSTERED, UNCLEAR = "clustered windows", "windows"  # the start's name if it settles the search, and if not
_MANY_REGIMES = 4  # with fewer, the race is cheap
_FEWEST_WINDOWS = 16  # for each regime
_CLEAR_GAP = 3.0  # with a surplus regime or too few, the next merge costs about as much as the last
_PASSES = 15  # for unclear clusters, before they are compared with the winner of the race


def is_large_chain(family: ModelFamily) -> bool:
    return family.switching.sequential and family.n_regimes >= _MANY_REGIMES


def windows_serve(family: ModelFamily, data: StandardizedData, options: SearchOptions) -> bool:
    """The windows are judged by plain least squares, under one noise."""
    samples = data.samples
    return (
        is_large_chain(family)
        and options.init == "auto"
        and options.n_init is None
        and options.optimizer.takes_vectors
        and family.regimes.are_exchangeable
        and all(part is None for part in (data.background, samples.labels, samples.missing, samples.errors))
        and samples.is_narrow
        and data.n_terms > 0
        and samples.n_rows >= _FEWEST_WINDOWS * family.n_regimes * window_length(data)
    )


def from_window_clusters(family: ModelFamily, data: StandardizedData, options: SearchOptions) -> Optima | None:
    """A run on all rows of one data set, or None if its windows do not make K clusters."""
    if (found := cluster_windows(data, family.n_regimes)) is None:
        return None
    # Windows of a noisier regime pass for ones that hold a switch, so the clusters may lack it.
    is_clear = found.gap > _CLEAR_GAP and not family.noise.by_regime
    name, stopping = (CLUSTERED, options.stopping) if is_clear else (UNCLEAR, options.stopping.at_most(_PASSES))
    start = FirstLabels(np.zeros(1, int), found.data, found.labels, [name])
    return options.optimizer.from_labels(family, data, [start], stopping)
