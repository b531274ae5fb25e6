"""Short episodes in a long record, which no subsample is likely to hold. See "Rare episodes" in docs/switching.md."""

from collections.abc import Iterator
from functools import reduce
from operator import add

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from jlm._checks import Ints
from jlm._tensors import TINY, join, slices, to_tensor
from jlm.data import StandardizedData
from jlm.models import ModelFamily, decode, log_evidence, output_residuals
from jlm.refinement import FirstLabels, Optima, maximize, tie_margin
from jlm.search._moves import duplicate, merges
from jlm.search._options import SearchOptions
from jlm.search._subsample import race_size, racing_family, subsample_with

EPISODE = "episode"
_STRIDE, _DOUBLINGS = 4, 8  # the windows hold 8 to 1,024 rows, and overlap by half
_LEVEL = 0.05  # about the chance that any window stands out when none is an episode
_MOST_WINDOWS = 3
_MOST_MERGES = 3  # of the regimes that could make room, those that are missed least
_MARGIN = 2  # window lengths on each side, for the part of an episode that its window misses
_SHORTEST_RECORD = 1_000  # rows; on fewer, the starts from windows find an episode themselves
_RACE_PASSES = 25  # a regime that has its episode settles in a few, and one that has none only crawls
_PASSES = 3  # on all rows, before the leader goes on alone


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


def _episode_optimum(
    family: ModelFamily, data: StandardizedData, fewer: Tensor, windows: list[Ints], options: SearchOptions
) -> Optima:
    """On a subsample around the windows, from each of them as a regime beside those of the (M, n) models `fewer`."""
    n_rows, smaller = data.samples.n_rows, family.with_regimes(family.n_regimes - 1)
    around = [np.arange(max(0, w[0] - _MARGIN * len(w)), min(n_rows, w[-1] + _MARGIN * len(w))) for w in windows]
    some, rows = subsample_with(family, data, race_size(family, data), np.concatenate(around))
    if len(fewer) > _MOST_MERGES:
        likelihood = log_evidence(smaller.parameters(fewer, some), some.samples, standardized=True).sum(1)
        fewer = fewer[likelihood.nan_to_num(-torch.inf).topk(_MOST_MERGES).indices]
    others = decode(smaller.parameters(fewer, some), some.samples, standardized=True).labels
    inside = to_tensor(np.array([np.isin(rows, window) for window in windows]), others.device)
    labels = others.repeat(len(windows), 1).masked_fill(inside.repeat_interleave(len(others), 0), smaller.n_regimes)
    start = FirstLabels(np.zeros(1, int), some, labels[None], [EPISODE] * len(labels))
    racer, stopping = racing_family(family, some, data), options.for_racing().stopping.at_most(_RACE_PASSES)
    return options.optimizer.from_labels(racer, some, [start], stopping).best(tie_margin(some))


def _rivals(
    family: ModelFamily, data: StandardizedData, leader: Optima, fewer: Optima | None, options: SearchOptions
) -> Iterator[tuple[str, Tensor]]:
    """For one data set: names and (1, n) vectors."""
    smaller = family.with_regimes(family.n_regimes - 1)
    if windows := _windows(family, data, leader.vector) if fewer is None else _windows(smaller, data, fewer.vector):
        others = merges(family, leader)[0] if fewer is None else fewer.vector
        yield EPISODE, _episode_optimum(family, data, others, windows, options).vector
    if fewer is not None and fewer.start[0] in (EPISODE, "copy"):  # The leader's subsample lacked that episode.
        yield "copy", duplicate(smaller, fewer)[0]


def with_episodes(
    family: ModelFamily, data: StandardizedData, leaders: Optima, options: SearchOptions, fewer: Optima | None = None
) -> Optima:
    """Each data set's leader, or a fit that gives a regime to an episode and is ahead of it on all rows.

    The regime is added to the optima with one `fewer`, if those are known. Otherwise each of the leader's makes room.
    """
    if not family.switching.sequential or not family.regimes.can_merge or options.init != "auto" or options.n_init == 1:
        return leaders
    if data.samples.labels is not None or data.samples.n_rows < _SHORTEST_RECORD or not options.optimizer.takes_vectors:
        return leaders
    winners, challenged = [], False
    for place, b in enumerate(leaders.set_index.tolist()):
        own, leader = data.sets(slice(b, b + 1)), leaders[[place]].of(0)
        if rivals := list(_rivals(family, own, leader, None if fewer is None else fewer[[place]].of(0), options)):
            names, vectors = zip((leader.start[0], leader.vector), *rivals, strict=True)
            stopping = options.stopping.at_most(_PASSES)
            leader = maximize(family, own, torch.cat(vectors), np.zeros(len(names), int), names, stopping)
            leader, challenged = leader.best(tie_margin(own)), True
        winners.append(leader.of(b))
    return reduce(add, winners) if challenged else leaders
