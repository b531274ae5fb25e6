"""Starts made from an optimum, by splitting and merging its regimes or moving them elsewhere."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from jlm._checks import Generators, Ints
from jlm._tensors import CHUNK, best_of, divide, eye, join, slices, to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.initializers import vector_from_labels
from jlm.models import ModelFamily, decode, responsibilities
from jlm.refinement import Optima
from jlm.search._first_starts import together
from jlm.search._loop import Search
from jlm.search._pool import Candidates, Starts
from jlm.search._subsample import has_many_rows

_SPLIT_WIDTHS = (0.5, 1.5)  # how far the halves of a split move, in deviations of the regime's residuals
_MAX_SWAPS = 20
_FAR_SHARE = 0.05  # of a regime's rows
_STEEP = 50.0  # a slope in standard units

Moves = tuple[Tensor, Ints]  # (M, n) vectors, and the data set of each


def _regrouped(family: ModelFamily, optima: Optima, sources: np.ndarray) -> Moves:
    """For (B, S, K') sources, one new vector for each run and each of its S rows."""
    n_moves = sources.shape[1]
    source = to_tensor(sources.reshape(-1, sources.shape[2]), optima.vector.device)
    return family.regroup(optima.vector.repeat_interleave(n_moves, 0), source), optima.set_index.repeat(n_moves)


def _pulled_apart(
    family: ModelFamily, data: StandardizedData, moves: Moves, twin: np.ndarray, rngs: Generators
) -> Moves:
    """Move the last regime and its (B, S) twin in opposite random directions."""
    vector, set_index = moves
    device, n_inputs = vector.device, data.n_inputs
    shape = (twin.shape[1], data.n_outputs + 1, n_inputs + 1)
    draws = np.concatenate([rngs[b].standard_normal(shape) for b in set_index[:: twin.shape[1]]])
    widths = np.tile(np.resize(_SPLIT_WIDTHS, twin.shape[1]), len(twin))[:, None, None]
    direction, shift = to_tensor(draws * widths, device).split([data.n_outputs, 1], 1)

    parameters = family.parameters(vector, data.constants(set_index)).pooled()
    whitening = parameters.whitening
    # In whitened coordinates a unit step moves the residuals by about one deviation, whatever the units.
    to_u = whitening.transform[:, -1, [*range(n_inputs), -1]][..., [*range(n_inputs), -1]]
    if not data.intercept:
        mean = parameters.inputs.mean[:, -1]
        second = parameters.inputs.root[:, -1] @ parameters.inputs.root[:, -1].mT + mean @ mean.mT
        direction, to_u = (
            direction[..., :-1],
            torch.linalg.cholesky_ex(divide(eye(n_inputs, mean), second)).L.mT,
        )
    change = whitening.output_root[:, -1] @ direction @ to_u / direction[0].numel() ** 0.5

    regimes = family.block(vector, "regimes")
    member, twins = torch.arange(len(vector), device=device), to_tensor(twin.ravel(), device)
    regimes[:, -1] += change
    regimes[member, twins] -= change
    family.inputs.pull_apart(family.block(vector, "inputs"), twins, shift[..., :-1].mT)
    return vector, set_index


def _with_copy(kept: np.ndarray, twin: np.ndarray) -> np.ndarray:
    """(B, S, K') sources, with a copy of entry `twin` appended."""
    kept = np.broadcast_to(kept, (*twin.shape, kept.shape[-1]))
    return np.concatenate([kept, np.take_along_axis(kept, twin[..., None], 2)], 2)


def _all_but_one(n_regimes: int) -> np.ndarray:
    return np.array([np.delete(np.arange(n_regimes), k) for k in range(n_regimes)])


def duplicate(runs: Candidates) -> Starts:
    """The same densities with one more regime: the largest, twice."""
    (family, optima), largest = runs, to_numpy(runs.optima.counts).argmax(1)[:, None]
    moves = _regrouped(family, optima, _with_copy(np.arange(family.n_regimes), largest))
    return Starts(family.with_regimes(family.n_regimes + 1), *moves, "copy")


def splits(family: ModelFamily, data: StandardizedData, optima: Optima, rngs: Generators) -> Moves:
    """Starts with one more regime: each regime split, once narrowly and once widely."""
    n_regimes = family.n_regimes
    twin = np.tile(np.arange(n_regimes).repeat(len(_SPLIT_WIDTHS)), (len(optima.set_index), 1))
    moves = _regrouped(family, optima, _with_copy(np.arange(n_regimes), twin))
    return _pulled_apart(family.with_regimes(n_regimes + 1), data, moves, twin, rngs)


def merges(family: ModelFamily, optima: Optima) -> Moves:
    """Starts with one regime fewer: each in turn gives its rows to the others."""
    return _regrouped(family, optima, np.tile(_all_but_one(family.n_regimes), (len(optima.set_index), 1, 1)))


def _with_new_regime(
    family: ModelFamily, data: StandardizedData, fewer: Moves, twin: np.ndarray, n_far: int, rngs: Generators
) -> Moves:
    """Starts from the labels of K - 1 regimes, with a new one cut out of each (B, S) `twin`.

    The first `n_far` cuts take the rows at either end of a random direction of the residuals. The others halve the
    regime along a random direction of x.
    """
    (vector, set_index), smaller, n_inputs = fewer, family.with_regimes(family.n_regimes - 1), data.n_inputs
    shape, device = (twin.shape[1], data.samples.n_columns), vector.device
    directions = np.stack([rngs[b].standard_normal(shape) for b in set_index[:: twin.shape[1]]])
    directions[:, 1:n_far:2] = -directions[:, :n_far:2]
    draws = to_tensor(directions, device).flatten(0, 1)
    by_x = to_tensor(np.arange(twin.shape[1]) >= n_far, device).repeat(len(twin))[:, None]
    found = []
    for some in slices(len(vector), data.samples.z[0].numel(), 8 * CHUNK):
        own, regime = data.sets(to_tensor(set_index[some], device)), to_tensor(twin.ravel()[some], device)
        parameters = smaller.parameters(vector[some], own)
        resp = responsibilities(parameters, own.samples, standardized=True)
        labels = best_of(resp, 1).masked_fill(resp.sum(1) < 0.5, -1)
        whitening = parameters.whitening.transform[torch.arange(len(regime), device=device), regime, :-1]
        direction = draws[some] * (by_x[some] == (torch.arange(shape[1], device=device) < n_inputs))
        along = (direction[:, None] @ whitening @ own.samples.z)[:, 0].where(labels == regime[:, None], torch.nan)
        rows = along.isfinite().sum(1, keepdim=True)
        taken = torch.where(by_x[some], rows // 2, (rows * _FAR_SHARE).long().clamp(min=2 * data.n_terms + 2))
        least = (
            along.nan_to_num(-torch.inf).sort(1, descending=True).values.gather(1, taken.clamp(max=along.shape[1] - 1))
        )
        labels = labels.masked_fill(along > least, smaller.n_regimes)
        labels = family.switching.renumbered(labels[:, None] if own.samples.n_sets > 1 else labels[None], own.samples)
        found.append(vector_from_labels(family, own, labels))
    return join(found), set_index


def _swaps(family: ModelFamily, data: StandardizedData, optima: Optima, rngs: Generators) -> list[Moves]:
    """Starts with as many regimes: one merged away and another split, by its map or by its rows.

    This frees the usual local optimum, where one regime covers two true ones and two others share one.
    """
    n_regimes = family.n_regimes
    n_pairs = n_regimes * (n_regimes - 1)
    pairs = np.stack([rngs[b].permutation(n_pairs)[:_MAX_SWAPS] for b in optima.set_index])
    merged, twin = np.divmod(pairs, n_regimes - 1)
    moves = _regrouped(family, optima, _with_copy(_all_but_one(n_regimes)[merged], twin))
    found = [_pulled_apart(family, data, moves, twin, rngs)]
    if family.with_parts(switching=family.switching.with_regimes(n_regimes - 1)).is_exchangeable:  # but for a pattern
        cuts = [
            *np.arange(n_regimes - 1).repeat(2).clip(max=pairs.shape[1] - 1),
            *range(pairs.shape[1] * (data.n_inputs > 0)),
        ]
        fewer = _regrouped(family, optima, _all_but_one(n_regimes)[merged[:, cuts]])
        found.append(_with_new_regime(family, data, fewer, twin[:, cuts], 2 * (n_regimes - 1), rngs))
    return found


def _transpositions(family: ModelFamily, optima: Optima, rngs: Generators) -> Moves:
    """Starts in which two regimes have changed places, for constraints that tell the places apart."""
    pairs = np.transpose(np.triu_indices(family.n_regimes, 1))
    chosen = np.stack([rngs[b].permutation(pairs)[:_MAX_SWAPS] for b in optima.set_index])
    sources = np.tile(np.arange(family.n_regimes), (*chosen.shape[:2], 1))
    np.put_along_axis(sources, chosen, chosen[..., ::-1], 2)
    return _regrouped(family, optima, sources)


def split_merge(search: Search, k: int) -> Iterator[Starts]:
    if k == 1 or search.options.init != "auto" or has_many_rows(search):
        return
    for runs in search.leaders("split-merge", k, ~search.is_clear[k] & ~search.is_above_best(k)):
        if not runs.family.inputs.is_learned:  # A mixture's passes are dear, and it has `other_regimes`.
            moves = _swaps(runs.family, search.data, runs.optima, search.rngs(k))
            moves += [] if runs.family.is_exchangeable else [_transpositions(*runs, search.rngs(k))]
            yield together([Starts(runs.family, *move, "split-merge") for move in moves])


def from_neighbouring_orders(search: Search, k: int) -> Iterator[Starts]:
    """Splits of the best fit of K - 1 regimes, and merges of that of K + 1. Both keep their density of inputs."""
    pool, is_cheap = search.pool, not has_many_rows(search)
    matters = search.options.exhaustive or (is_cheap and not search.options.only_best_order)
    if k - 1 in search.orders and is_cheap:
        below = pool.of_order(k - 1)
        wanted = (matters | (below.score >= pool.best().score)) & ~search.is_clear[k]
        for family, optima in search.unseen(("split", k), below, wanted):
            yield Starts(family.with_regimes(k), *splits(family, search.data, optima, search.rngs(k)), "split")
    if k + 1 in search.orders:
        above = pool.of_order(k + 1)
        for family, optima in search.unseen(("merge", k), above, matters | (above.score >= pool.best().score)):
            if k > 1 or family.inputs.is_learned or search.data.trim:  # Otherwise one regime has one optimum.
                yield Starts(family.with_regimes(k), *merges(family, optima), "merge")


def past_vertical(search: Search, k: int) -> Iterator[Starts]:
    """Where a regime is turning vertical: total least squares on the run's labels, under its own noise.

    The best subspace then lies on the other side, which Θ could reach only through infinity.
    """
    for runs in search.leaders("past vertical", k, lines=lambda line: not line.has_mixture):
        family = runs.family
        steep = family.regimes.maps(family.block(runs.optima.vector, "regimes"))[0].abs() > _STEEP
        if not steep.any() or not search.data.has_noisy_inputs:
            continue
        _, vector, set_index, origin = runs.only(to_numpy(steep.flatten(1).any(1))).as_starts()
        parameters = family.parameters(vector, own := search.own_data(set_index))
        labels = decode(parameters, own.samples, standardized=True).labels[:, None]
        fresh = vector_from_labels(family, replace(own, noise_shape=parameters.noise_var.mean(1)), labels)
        blocks = {name: family.block(fresh, name) for name in ("regimes", "inputs")}
        yield Starts(family, family.with_blocks(vector, **blocks), set_index, origin)


def plain_background(search: Search, k: int) -> Iterator[Starts]:
    """Regimes that would lead, but are too wide to be sound beside a reshaped background: beside the plain one."""
    plain, best = search.family(k).outliers, search.pool.of_order(k)
    for line, standings in list(search.pool.lines.items()):
        if line.n_regimes == k and line.background != plain.shape:
            is_refused = ~standings.sound & (standings.score > best.sound_score)
            for runs in search.pool.runs(standings, search.mask(search.first_time(("plain", line), is_refused))):
                family, vector, set_index, origin = runs.as_starts()
                vector = family.with_blocks(vector, outliers=family.block(vector, "outliers")[..., : plain.shape[1]])
                yield Starts(family.with_parts(outliers=plain), vector, set_index, origin)
