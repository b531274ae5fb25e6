"""The rows on which starts race when there are many, and what to do when those rows were not enough."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jlm._checks import Ints
from jlm._tensors import to_numpy, to_tensor
from jlm.initializers._problem import Problem
from jlm.refinement._em import Runs
from jlm.refinement._structure import Structure

_ROWS = 2_048  # at least this many
_ROWS_PER_TERM = 64  # and this many for each coefficient of each regime's first output
_BLOCKS = 16  # under Markov switching the subsample is this many unbroken runs
_WIDENING = 4
_STRAY_LEVEL = 1e-3  # the chance that any row of the data set passes for a stray when none is


def _size(structure: Structure, problem: Problem) -> int:
    return max(_ROWS, _ROWS_PER_TERM * structure.n_regimes * problem.n_terms)


def _subsample(structure: Structure, problem: Problem, size: int, extra: Ints) -> Problem:
    samples, device = problem.samples, problem.scale.device
    if samples.n_rows <= 2 * size:
        return problem
    rows = problem.spread_rows(size)
    if structure.markov:
        openings = np.linspace(0, samples.n_rows - size // _BLOCKS, _BLOCKS).astype(int)
        rows = (openings[:, None] + np.arange(size // _BLOCKS)).ravel()
    if len(extra):
        rows = np.union1d(rows, extra[:: 1 + _WIDENING * len(extra) // size])
    part = problem.rows(to_tensor(rows, device))
    first = part.samples.first | to_tensor(np.diff(rows, prepend=-2) != 1, device)
    return replace(part, samples=replace(part.samples, first=first).with_products())


def _known_rows(problem: Problem) -> Ints:
    labels = problem.samples.labels
    return np.empty(0, dtype=int) if labels is None else np.flatnonzero(to_numpy(labels[0]) >= 0)


def race_rows(structure: Structure, problem: Problem) -> Problem:
    """Rows spread evenly and alike for every data set, or the problem itself if it is small."""
    return _subsample(structure, problem, _size(structure, problem), _known_rows(problem))


def second_looks(structure: Structure, problem: Problem, raced: Runs) -> Iterator[tuple[int, Problem]]:
    """The data sets whose subsample may have missed a rare regime, each with a better subsample.

    The sign is strays: rows that the winner of the race leaves far from every regime. They join the new rows.
    """
    parameters = structure.parameters(raced.vector, problem)
    strays = to_numpy(parameters.far_rows(problem.samples, _STRAY_LEVEL / problem.samples.n_rows))
    for owner in np.flatnonzero(strays.sum(1) > problem.n_terms) if structure.n_regimes > 1 else ():
        own, extra = (
            problem.sets(slice(owner, owner + 1)),
            np.union1d(np.flatnonzero(strays[owner]), _known_rows(problem)),
        )
        yield int(owner), _subsample(structure, own, _WIDENING * _size(structure, own), extra)
