"""Mixtures of inputs, each finer than the leader that it starts from."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jlm._limits import MAX_MOMENTS
from jlm._tensors import to_numpy
from jlm.models import MixturePart, ModelFamily
from jlm.search._first_starts import random_starts
from jlm.search._input_screen import screened
from jlm.search._loop import Search
from jlm.search._pool import CLOSE, Candidates, Line, Starts
from jlm.search._projected import Projected
from jlm.search._score import FIRST_COMPONENTS
from jlm.search._subsample import MOST_DENSITY_ROWS, cost_of_gaussian, has_many_rows, promoted, smaller_search

_ROWS_PER_COMPONENT = 20
_MOST_COMPONENTS = 128
_MOST_WORK = 2**21  # rows × Gaussians: a finer density than that is learned on a subsample, or not at all
_MANY, _MOST_ON_ALL_ROWS = 16, 2**25  # past the first, for each regime, components × all rows stay below the second
_RESTARTS = 8


def next_size(search: Search, family: ModelFamily, by_regime: bool) -> int | None:
    """The components of the mixture that follows `family`, if the rows allow one."""
    wanted, data, n_regimes = search.target.inputs, search.data, family.n_regimes
    assert isinstance(wanted, MixturePart)
    if wanted.components is not None:
        return None if family.inputs.is_learned else wanted.components
    n_rows, places = float(data.samples.total_weight[0] / data.row_unit[0]), n_regimes if by_regime else 1
    most = min(_MOST_COMPONENTS, n_rows / _ROWS_PER_COMPONENT, MAX_MOMENTS / n_regimes / data.samples.n_columns**2)
    most = min(most, _MOST_WORK / n_regimes / data.samples.n_rows / cost_of_gaussian(data))
    most = min(most, max(_MANY * places, _MOST_ON_ALL_ROWS / (search.all_rows or data.samples.n_rows)))
    if family.inputs.is_learned:
        return size if (size := 2 * family.inputs.n_components) <= most else None
    return next((size for size in (FIRST_COMPONENTS * places, 2 * places) if size <= most), None)


def _finer(search: Search, runs: Candidates, by_regime: bool) -> Iterator[Starts]:
    if not len(runs.sets) or (first := next_size(search, runs.family, by_regime)) is None:
        return
    wanted = search.family(runs.family.n_regimes).inputs
    assert isinstance(wanted, MixturePart)
    # Like with like: new regimes get as many components as the mixture that they must beat.
    rival = search.pool.best(Line.of(runs.family)._replace(has_mixture=True, inputs_by_regime=by_regime).__eq__)
    sizes = search.pool.measured(rival, lambda family: family.inputs.n_components)[runs.sets]
    for size in np.unique(sizes := sizes.clip(min=first)).tolist():
        some, mixture = runs.only(sizes == size), replace(wanted, components=size, by_regime=by_regime)
        rows = Projected.of(some.family, search.own_data(some.sets), some.optima.vector)
        yield rows.starts(some.as_starts(), mixture)


def _from_subsample(search: Search, k: int, is_needed: bool) -> Iterator[Starts]:
    """All rows can show a need for a mixture that a subsample does not, though it is enough to learn one."""
    smaller, screen = smaller_search(search), screened(search, k) if k > 1 else None
    wanted = search.is_open(k) & (is_needed | (screen is not None and screen.misfit))
    if len(search.first_time(("mixtures on fewer rows", k), wanted & np.ones(search.n_sets, dtype=bool))):
        smaller.memory["screen of all rows", k], smaller.round = screen, search.round
        yield from promoted(search, smaller.run(), k, np.arange(search.n_sets), wanted)


def finer_inputs(search: Search, k: int) -> Iterator[Starts]:
    """From one Gaussian to a mixture where the rows call for one, and from a mixture to twice its components."""
    target = search.family(k)
    wanted, is_gated = target.inputs, target.switching.conditions_on_inputs and target.switching.known
    assert isinstance(wanted, MixturePart)
    # Growing noise shows its place by how it grows, and a fine density under it is too dear to try unasked.
    needs_shape = target.noise.needs_input_shape and not (search.options.only_carried and target.growth.first_power)
    is_needed = not wanted.is_optional or needs_shape or search.options.exhaustive
    if search.all_rows is None and search.data.samples.n_rows > MOST_DENSITY_ROWS and has_many_rows(search):
        yield from _from_subsample(search, k, is_needed)
        return
    lines = [line for line in search.pool.lines if line.n_regimes == k and not line.has_mixture]
    # Regimes that ignore x may trail far only for want of a density, so their first mixture is tried in any case.
    for line in filter(lambda line: line.is_plain, lines):
        if k > 1:
            misfit = screened(search, k).misfit
        else:  # One regime needs it only to be compared with more that have a density of their own.
            misfit = search.pool.best(lambda own: not own.is_plain).score >= search.pool.best().score
        # A density that all regimes share says nothing of y given exact inputs.
        due = search.is_open(k) & (is_needed | (misfit & search.data.has_noisy_inputs))
        for runs in search.unseen(("first mixture", line), search.pool.lines[line], due):
            yield from _finer(search, runs, by_regime=False)
    # Regimes get components of their own where the screen, or the lead of a Gaussian for each, calls for that.
    for line in lines if k > 1 and not is_gated else ():
        screen, plain = screened(search, k), search.pool.best(line._replace(inputs_by_regime=False).__eq__)
        is_ahead = search.pool.lines[line].score > plain.sound_score + CLOSE
        due = is_needed | (screen.misfit | is_ahead if line.inputs_by_regime else screen.x_tells_regime)
        for runs in search.leaders("regimes' mixture", k, due, line.__eq__):
            yield from _finer(search, runs, by_regime=True)
    while leaders := list(search.leaders("finer inputs", k, lines=lambda line: line.has_mixture)):
        for runs in leaders:
            yield from _finer(search, runs, runs.family.inputs.depends_on_regime)


def exclusive_inputs(search: Search, k: int) -> Iterator[Starts]:
    """A mixture with each component given to one regime, as where the input decides the regime."""
    for runs in search.leaders("exclusive inputs", k):
        family, mixture = runs.family, runs.family.inputs
        if isinstance(mixture, MixturePart) and mixture.locates_regimes:
            block = family.block(runs.optima.vector, "inputs")
            exclusive = mixture.made_exclusive(block)
            differs = (exclusive - block).abs().amax((1, 2)) > 1.0
            vector, chosen = family.with_blocks(runs.optima.vector, inputs=exclusive)[differs], to_numpy(differs)
            yield Starts(family, vector, runs.sets[chosen], runs.optima.start[chosen])


def other_regimes(search: Search, k: int) -> Iterator[Starts]:
    """Random starts under the leader's components, where those explain so much that races without them may mislead."""
    if k == 1 or search.options.init != "auto" or has_many_rows(search):
        return
    best, plain = search.pool.of_order(k), search.pool.best(lambda line: line.n_regimes == k and not line.has_mixture)
    matters = search.options.exhaustive | (best.sound_score > plain.sound_score + search.reach)
    wanted = matters & ~search.is_clear[k] & (best.score >= search.leader(k).score)
    for family, optima in search.unseen(("other regimes", k), best, wanted):
        if isinstance(mixture := family.inputs, MixturePart):
            simple = family.with_parts(inputs=mixture.stand_in())
            starts = random_starts(simple, search.data, optima.set_index, _RESTARTS, search.rngs(k))
            inputs = mixture.pooled_over_regimes(family.block(optima.vector, "inputs")).repeat_interleave(_RESTARTS, 0)
            yield starts._replace(family=family, vector=simple.with_blocks(starts.vector, inputs=inputs))
