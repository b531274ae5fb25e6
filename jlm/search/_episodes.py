"""Short episodes in a long record, which no subsample is likely to hold."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from jlm._checks import Ints
from jlm._tensors import TINY, join, slices, to_tensor
from jlm.data import StandardizedData
from jlm.initializers import vector_from_labels
from jlm.models import ModelFamily, decode, log_evidence, output_residuals
from jlm.refinement import maximize, tie_margin
from jlm.search._loop import Search
from jlm.search._moves import merges
from jlm.search._pool import Candidates, Starts
from jlm.search._subsample import on_subsample, race_size, subsample_with

_STRIDE, _DOUBLINGS = 4, 8  # the windows hold 8 to 1,024 rows, and overlap by half
_LEVEL = 0.05  # about the chance that any window stands out when none is an episode
_MOST_WINDOWS = 3
_MOST_MERGES = 3  # of the regimes that could make room, those that are missed least
_MARGIN = 2  # window lengths on each side, for the part of an episode that its window misses
_SHORTEST_RECORD = 1_000  # rows; on fewer, the starts from windows find an episode themselves
_RACE_PASSES = 25  # a regime that has its episode settles in a few, and one that has none only crawls


def _row_scores(family: ModelFamily, data: StandardizedData, vector: Tensor) -> Tensor:
    """(2, F, N / stride) sums and sums of squares of u_y ⊗ [x; 1], and then of the rows' excess of ‖u_y‖²."""
    parameters, pieces = family.parameters(vector, data), []
    labels = decode(parameters, data.samples, standardized=True).labels
    for run in slices(
        data.samples.n_rows // _STRIDE, _STRIDE * data.n_outputs * (data.n_inputs + family.n_regimes + 1)
    ):
        here = slice(_STRIDE * run.start, _STRIDE * run.stop)
        rows, own = data.samples.rows(here), labels[0, here]
        residuals = output_residuals(parameters, rows)[0].gather(0, own.clamp(min=0).expand(1, data.n_outputs, -1))[0]
        residuals = residuals * (own >= 0)
        terms = rows.z[0, [*range(data.n_inputs), -1][: data.n_terms]]
        scores = (residuals[:, None] * terms).flatten(0, 1)
        weights = terms.square().repeat(data.n_outputs, 1)
        energy = torch.stack([residuals.square().sum(0), (residuals != 0).sum(0)])[:, None]
        pieces.append(torch.cat([torch.stack([scores, weights]), energy], 1).unflatten(2, (-1, _STRIDE)).sum(3))
    return join(pieces, 2)


def _windows(family: ModelFamily, data: StandardizedData, vector: Tensor) -> list[Ints]:
    """The stretches whose rows ask most for another Θ or another noise level, by a score test at every length."""
    sums, found = _row_scores(family, data, vector), []
    bound = chdtri(sums.shape[1], _LEVEL / (2 * sums.shape[2]))
    for level in range(_DOUBLINGS):
        if sums.shape[2] < 4:
            break
        (scores, weights), stride = sums[..., :-1] + sums[..., 1:], _STRIDE * 2**level
        variance = (scores[-1] / weights[-1]).nan_to_num(1.0).clamp(min=1.0)
        of_noise = weights[-1] * (variance - 1 - variance.log()) * family.noise.by_regime
        statistic = (scores[:-1].square() / weights[:-1].clamp(min=TINY)).sum(0) + of_noise
        values, places = statistic.topk(min(4 * _MOST_WINDOWS, len(statistic)))
        found += [(v, p * stride, (p + 2) * stride) for v, p in zip(values.tolist(), places.tolist(), strict=True)]
        sums = sums[..., : sums.shape[2] // 2 * 2].unflatten(2, (-1, 2)).sum(3)
    chosen: list[Ints] = []
    for value, start, stop in sorted(found, reverse=True):
        if value > bound and all(stop <= other[0] or start > other[-1] for other in chosen):
            chosen.append(np.arange(start, stop))
    return chosen[:_MOST_WINDOWS]


def _with_episode(search: Search, run: Candidates, k: int) -> Iterator[Starts]:
    """For one data set: a regime on a window, beside those of a `run` of K - 1, or in place of one of a run of K."""
    (family, optimum), data = run, search.own_data(run.sets)
    if not (windows := _windows(family, data, optimum.vector)):
        return
    fewer = merges(family, optimum)[0] if family.n_regimes == k else optimum.vector
    n_rows, smaller, family = data.samples.n_rows, family.with_regimes(k - 1), family.with_regimes(k)
    around = [np.arange(max(0, w[0] - _MARGIN * len(w)), min(n_rows, w[-1] + _MARGIN * len(w))) for w in windows]
    some, rows = subsample_with(family, data, race_size(family, data), np.concatenate(around))
    if len(fewer) > _MOST_MERGES:
        likelihood = log_evidence(smaller.parameters(fewer, some), some.samples, standardized=True).sum(1)
        fewer = fewer[likelihood.nan_to_num(-torch.inf).topk(_MOST_MERGES).indices]
    others = decode(smaller.parameters(fewer, some), some.samples, standardized=True).labels
    inside = to_tensor(np.array([np.isin(rows, window) for window in windows]), others.device)
    labels = others.repeat(len(windows), 1).masked_fill(inside.repeat_interleave(len(others), 0), k - 1)
    vector = vector_from_labels(family, some, labels[None])
    if family.inputs.is_learned:  # The episode's regime begins with the first one's inputs.
        source = to_tensor([[*range(k - 1), 0]] * len(fewer), fewer.device)
        inputs = family.block(smaller.regroup(fewer, source), "inputs").repeat(len(windows), 1, 1)
        vector = family.with_blocks(vector, inputs=inputs)
    racer, stopping = family if some is data else on_subsample(family), search.options.stopping.at_most(_RACE_PASSES)
    best = maximize(racer, some, vector, np.zeros(len(vector), int), "", stopping).best(tie_margin(some))
    yield Starts(family, best.vector, run.sets, "episode")


def episodes(search: Search, k: int) -> Iterator[Starts]:
    if k == 1 or search.options.init != "auto" or search.data.samples.n_rows < _SHORTEST_RECORD:
        return
    source = k - 1 if k - 1 in search.orders else k
    for runs in search.unseen(("episodes", k), search.pool.of_order(source), search.is_open(k)):
        for place in range(len(runs.sets)) if runs.family.is_exchangeable else ():
            yield from _with_episode(search, runs.only([place]), k)
