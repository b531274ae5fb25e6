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
from jlm.search._subsample import MOST_DENSITY_ROWS

# Triggers.
_EXPLAINED = 0.5  # of what the leader's planes take off the sum of squares, with labels that have the help of y
_OTHER_LABELS = 0.1  # of the rows


def _cut_labels(data: StandardizedData, leading: Ints, is_ordinary: np.ndarray, k: int) -> Ints | None:
    """For one data set: (N,) labels of the best cut, if it fits about as well as the `leading` ones and differs."""
    whole = is_ordinary if data.samples.missing is None else is_ordinary & ~to_numpy(data.samples.missing[0]).any(0)
    design, own = Design.of(data, whole), leading[whole]
    if len(own) < 2 * k * data.n_terms or (cut := design.slabs(own, k)) is None:
        return None
    table = np.bincount(k * own + cut.labels, minlength=k * k).reshape(k, k)
    moved = 1 - table[linear_sum_assignment(table, maximize=True)].sum() / len(own)
    if moved < _OTHER_LABELS or cut.fall < _EXPLAINED * (design.squares() - design.squares_within(own)):
        return None
    labels = np.full_like(leading, -1)
    labels[whole] = cut.labels
    return labels


def plane_cuts(search: Search, k: int) -> Iterator[Starts]:
    """Where the leader's regimes live apart: the best cut, or the user's first labels, straight into a mixture."""
    given = search.options.labels
    if k == 1 or (search.options.init != "auto" and given is None) or search.data.samples.n_rows > MOST_DENSITY_ROWS:
        return
    best, wanted = search.pool.of_order(k), search.family(k).inputs
    assert isinstance(wanted, MixturePart)
    for family, optima in search.unseen(("plane cuts", k), best, best.score >= search.leader(k).score):
        simple = family.with_parts(inputs=family.inputs.stand_in())
        size = family.inputs.n_components if family.inputs.is_learned else next_size(search, family, True)
        if size is None or not family.inputs.depends_on_regime or not family.is_exchangeable:
            continue
        rows = Projected.of(family, search.own_data(optima.set_index), optima.vector)
        for place, b in enumerate(optima.set_index.tolist()):
            data, sets = search.own_data(np.array([b])), np.array([b])
            leading, is_ordinary = to_numpy(rows.labels[place]), to_numpy(rows.weight[place] > 0.5)
            if (cut := _cut_labels(data, leading, is_ordinary, k) if given is None else to_numpy(given[b])) is None:
                continue
            labels, origin = (
                to_tensor(cut[None], data.scale.device),
                "plane cuts" if given is None else search.options.init,
            )
            vector = vector_from_labels(simple, data, labels[:, None])
            own = Projected.under(simple, data, vector, labels.clamp(min=0), labels >= 0)
            yield own.starts(Starts(simple, vector, sets, origin), replace(wanted, components=size))
