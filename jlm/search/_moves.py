"""Starts made from a finished fit, by splitting and merging its regimes."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from jlm._checks import Generators, Ints
from jlm._tensors import divide, eye, to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.initializers import vector_from_labels
from jlm.models import ModelFamily, decode
from jlm.refinement import Optima

_SPLIT_WIDTHS = (0.5, 1.5)  # how far the halves of a split move, in deviations of the regime's residuals
_MAX_SWAPS = 20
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


def duplicate(family: ModelFamily, optima: Optima) -> Moves:
    """The same densities with one more regime: the largest, twice."""
    largest = to_numpy(optima.counts).argmax(1)[:, None]
    return _regrouped(family, optima, _with_copy(np.arange(family.n_regimes), largest))


def splits(family: ModelFamily, data: StandardizedData, optima: Optima, rngs: Generators) -> Moves:
    """Starts with one more regime: each regime split, once narrowly and once widely."""
    n_regimes = family.n_regimes
    twin = np.tile(np.arange(n_regimes).repeat(len(_SPLIT_WIDTHS)), (len(optima.set_index), 1))
    moves = _regrouped(family, optima, _with_copy(np.arange(n_regimes), twin))
    return _pulled_apart(family.with_regimes(n_regimes + 1), data, moves, twin, rngs)


def merges(family: ModelFamily, optima: Optima) -> Moves:
    """Starts with one regime fewer: each in turn gives its rows to the others."""
    return _regrouped(family, optima, np.tile(_all_but_one(family.n_regimes), (len(optima.set_index), 1, 1)))


def swaps(family: ModelFamily, data: StandardizedData, optima: Optima, rngs: Generators) -> Moves:
    """Starts with as many regimes: one merged away and another split.

    This frees the usual local optimum, where one regime covers two true ones and two others share one.
    """
    n_regimes = family.n_regimes
    n_pairs = n_regimes * (n_regimes - 1)
    pairs = np.stack([rngs[b].permutation(max(n_pairs, 4))[:_MAX_SWAPS] % n_pairs for b in optima.set_index])
    merged, twin = np.divmod(pairs, n_regimes - 1)
    moves = _regrouped(family, optima, _with_copy(_all_but_one(n_regimes)[merged], twin))
    return _pulled_apart(family, data, moves, twin, rngs)


def transpositions(family: ModelFamily, optima: Optima, rngs: Generators) -> Moves:
    """Starts in which two regimes have changed places, for constraints that tell the places apart."""
    pairs = np.transpose(np.triu_indices(family.n_regimes, 1))
    chosen = np.stack([rngs[b].permutation(pairs)[:_MAX_SWAPS] for b in optima.set_index])
    sources = np.tile(np.arange(family.n_regimes), (*chosen.shape[:2], 1))
    np.put_along_axis(sources, chosen, chosen[..., ::-1], 2)
    return _regrouped(family, optima, sources)


def joined(*moves: Moves) -> Moves:
    vectors, set_index = zip(*moves, strict=True)
    return torch.cat(vectors), np.concatenate(set_index)


def past_vertical(family: ModelFamily, data: StandardizedData, optima: Optima) -> Moves:
    """Starts for the runs in which a regime is turning vertical, from total least squares under their own noise.

    The best subspace then lies on the other side, which Θ could reach only through infinity.
    """
    steep = (family.regimes.maps(family.block(optima.vector, "regimes"))[0].abs() > _STEEP).flatten(1).any(1)
    if not data.has_noisy_inputs or not steep.any():
        return optima.vector[:0], optima.set_index[:0]
    vector, set_index = optima.vector[steep], optima.set_index[to_numpy(steep)]
    own = data.sets(to_tensor(set_index, vector.device))
    parameters = family.parameters(vector, own)
    labels = decode(parameters, own.samples, standardized=True).labels[:, None]
    fresh = vector_from_labels(family, replace(own, noise_shape=parameters.noise_var.mean(1)), labels)
    return family.with_blocks(vector, **{name: family.block(fresh, name) for name in ("regimes", "inputs")}), set_index
