"""Regimes between parallel planes. At a kink, EM under Gaussian inputs leaves even the true ones."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from jlm._checks import Ints
from jlm._tensors import to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.initializers import Design, vector_from_labels
from jlm.models import MixturePart
from jlm.search._finer_inputs import next_size
from jlm.search._loop import Search
from jlm.search._pool import Starts
from jlm.search._projected import Projected

# Triggers.
_AS_CLOSE = 1.5  # times the leader's sum of squares, whose labels have the help of y
_OTHER_LABELS = 0.1  # of the rows


def _cut_labels(data: StandardizedData, leading: Ints, is_ordinary: np.ndarray, k: int) -> Ints | None:
    """For one data set: (N,) labels of the best cut, if it fits about as well as the `leading` ones and differs."""
    whole = is_ordinary if data.samples.missing is None else is_ordinary & ~to_numpy(data.samples.missing[0]).any(0)
    design, own = Design.of(data, whole), leading[whole]
    if len(own) < 2 * k * data.n_terms or (cut := design.slabs(own, k)) is None:
        return None
    table = np.bincount(k * own + cut, minlength=k * k).reshape(k, k)
    moved = 1 - table[linear_sum_assignment(table, maximize=True)].sum() / len(own)
    if moved < _OTHER_LABELS or design.squares_within(cut) > _AS_CLOSE * design.squares_within(own):
        return None
    labels = np.full_like(leading, -1)
    labels[whole] = cut
    return labels


def plane_cuts(search: Search, k: int) -> Iterator[Starts]:
    """Where planes part the leader's regimes: the best cut, straight into a mixture as fine as the leader's."""
    if k == 1 or search.options.init != "auto":
        return
    best, wanted = search.pool.of_order(k), search.family(k).inputs
    assert isinstance(wanted, MixturePart)
    for family, optima in search.unseen(("plane cuts", k), best, best.score >= search.leader(k).score):
        simple = family.with_parts(inputs=family.inputs.stand_in())
        size = family.inputs.n_components if family.inputs.is_learned else next_size(search, family, True)
        if size is None or not family.inputs.depends_on_regime or not family.is_exchangeable:
            continue
        rows = Projected.of(family, search.own_data(optima.set_index), optima.vector)
        for place in np.flatnonzero(rows.across_borders(k)[1]):
            data = search.own_data(sets := optima.set_index[[place]])
            cut = _cut_labels(data, to_numpy(rows.labels[place]), to_numpy(rows.weight[place] > 0.5), k)
            if cut is not None:
                labels = to_tensor(cut[None], data.scale.device)
                vector = vector_from_labels(simple, data, labels[:, None])
                own = Projected.under(simple, data, vector, labels.clamp(min=0), labels >= 0)
                yield own.starts(Starts(simple, vector, sets, "plane cuts"), replace(wanted, components=size))
