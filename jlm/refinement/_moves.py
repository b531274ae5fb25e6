"""Starts made from a finished fit, by splitting and merging its regimes."""

import numpy as np
import torch
from torch import Tensor

from jlm._checks import Ints
from jlm._tensors import divide, eye, to_numpy, to_tensor
from jlm.initializers._kmeans import Generators
from jlm.initializers._problem import Problem
from jlm.refinement._em import Runs
from jlm.refinement._structure import Structure

_SPLIT_WIDTHS = (0.5, 1.5)  # how far the halves of a split move, in deviations of the regime's residuals
_MAX_SWAPS = 20

Moves = tuple[Tensor, Ints]  # (M, n) vectors, and the data set of each


def _regrouped(structure: Structure, runs: Runs, sources: np.ndarray) -> Moves:
    """For (B, S, K') sources, one new vector for each run and each of its S rows."""
    n_moves = sources.shape[1]
    source = to_tensor(sources.reshape(-1, sources.shape[2]), runs.vector.device)
    return structure.regroup(runs.vector.repeat_interleave(n_moves, 0), source), runs.owner.repeat(n_moves)


def _pulled_apart(structure: Structure, problem: Problem, moves: Moves, twin: np.ndarray, rngs: Generators) -> Moves:
    """Move the last regime and its (B, S) twin in opposite random directions."""
    vector, owner = moves
    device, n_inputs = vector.device, structure.n_inputs
    shape = (twin.shape[1], structure.n_outputs + 1, n_inputs + 1)
    draws = np.concatenate([rngs[b].standard_normal(shape) for b in owner[:: twin.shape[1]]])
    widths = np.tile(np.resize(_SPLIT_WIDTHS, twin.shape[1]), len(twin))[:, None, None]
    direction, shift = to_tensor(draws * widths, device).split([structure.n_outputs, 1], 1)

    parameters = structure.parameters(vector, problem.constants(owner))
    whitening = parameters.whitening
    # In whitened coordinates a unit step moves the residuals by about one deviation, whatever the units.
    to_u = whitening.transform[:, -1, [*range(n_inputs), -1]][..., [*range(n_inputs), -1]]
    if not structure.intercept:
        mean = parameters.input_mean[:, -1]
        second = parameters.input_root[:, -1] @ parameters.input_root[:, -1].mT + mean @ mean.mT
        direction, to_u = (
            direction[..., :-1],
            torch.linalg.cholesky_ex(divide(eye(n_inputs, mean), second)).L.mT,
        )
    change = whitening.output_root[:, -1] @ direction @ to_u / direction[0].numel() ** 0.5

    regimes, _, inputs, *_ = structure.split(vector)
    member, twins = torch.arange(len(vector), device=device), to_tensor(twin.ravel(), device)
    regimes[:, -1] += change
    regimes[member, twins] -= change
    if structure.input_model == "per_regime":
        change = (inputs[:, -1, :, :-1] @ shift[..., :-1].mT)[..., 0] / (2 * n_inputs**0.5)
        inputs[:, -1, :, -1] += change
        inputs[member, twins, :, -1] -= change
    return vector, owner


def _with_copy(kept: np.ndarray, twin: np.ndarray) -> np.ndarray:
    """(B, S, K') sources, with a copy of entry `twin` appended."""
    kept = np.broadcast_to(kept, (*twin.shape, kept.shape[-1]))
    return np.concatenate([kept, np.take_along_axis(kept, twin[..., None], 2)], 2)


def _all_but_one(n_regimes: int) -> np.ndarray:
    return np.array([np.delete(np.arange(n_regimes), k) for k in range(n_regimes)])


def duplicate(structure: Structure, runs: Runs) -> Moves:
    """The same densities with one more regime: the largest, twice."""
    largest = to_numpy(runs.counts).argmax(1)[:, None]
    return _regrouped(structure, runs, _with_copy(np.arange(structure.n_regimes), largest))


def splits(structure: Structure, problem: Problem, runs: Runs, rngs: Generators) -> Moves:
    """Starts with one more regime: each regime split, once narrowly and once widely."""
    n_regimes = structure.n_regimes
    twin = np.tile(np.arange(n_regimes).repeat(len(_SPLIT_WIDTHS)), (len(runs.owner), 1))
    moves = _regrouped(structure, runs, _with_copy(np.arange(n_regimes), twin))
    return _pulled_apart(structure.with_regimes(n_regimes + 1), problem, moves, twin, rngs)


def merges(structure: Structure, runs: Runs) -> Moves:
    """Starts with one regime fewer: each in turn gives its rows to the others."""
    return _regrouped(structure, runs, np.tile(_all_but_one(structure.n_regimes), (len(runs.owner), 1, 1)))


def swaps(structure: Structure, problem: Problem, runs: Runs, rngs: Generators) -> Moves:
    """Starts with as many regimes: one merged away and another split.

    This frees the usual local optimum, where one regime covers two true ones and two others share one.
    """
    n_regimes = structure.n_regimes
    n_pairs = n_regimes * (n_regimes - 1)
    pairs = np.stack([rngs[b].permutation(max(n_pairs, 4))[:_MAX_SWAPS] % n_pairs for b in runs.owner])
    merged, twin = np.divmod(pairs, n_regimes - 1)
    moves = _regrouped(structure, runs, _with_copy(_all_but_one(n_regimes)[merged], twin))
    return _pulled_apart(structure, problem, moves, twin, rngs)
