"""From the contenders of a search to fits in the very family that was asked for."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from jlm.initializers import vector_from_labels
from jlm.models import InputsPart, MixturePart, Trait, decode, log_emissions
from jlm.refinement import Stop
from jlm.search._contenders import contenders
from jlm.search._loop import Search
from jlm.search._moves import duplicate
from jlm.search._pool import CLOSE, Candidates, Starts


def _as_mixture(runs: Candidates, wanted: InputsPart) -> Starts | None:
    """Gaussian inputs as the mixture that the model is to hold, if it is to."""
    (family, optima), by_regime = runs, runs.family.inputs.depends_on_regime
    is_gaussian = not isinstance(family.inputs, MixturePart)
    if not (isinstance(wanted, MixturePart) and is_gaussian and (by_regime or wanted.is_result)):
        return None
    mixture = replace(wanted, components=family.n_regimes if by_regime else 1, by_regime=by_regime)
    block = mixture.from_gaussians(family.block(optima.vector, "inputs"), optima.counts)
    return Starts(
        family.with_parts(inputs=mixture), family.with_blocks(optima.vector, inputs=block), runs.sets, optima.start
    )


def _with_alphabet(runs: Candidates, wanted: InputsPart) -> Starts | None:
    if wanted.symbols is None:
        return None
    family, vector, set_index, origin = runs.as_starts()
    return Starts(family.with_parts(inputs=wanted), family.with_blocks(vector, inputs=vector[:, :0]), set_index, origin)


def _with_gate(search: Search, run: Candidates) -> Starts:
    """For one data set, since the gate's features are chosen for it. It takes over from a Gaussian for each regime."""
    (family, optimum), data, target = run, search.own_data(run.sets), search.family(run.family.n_regimes)
    gate, block = target.switching.tuned(
        data, lambda rows: log_emissions(family.parameters(optimum.vector, rows), rows.samples)
    )
    blocks, gated = {"switching": block}, family.with_switching(gate)
    if Trait.REGIME_INPUTS in family.inputs.traits():
        shared, gated = family.with_parts(inputs=target.inputs), gated.with_parts(inputs=target.inputs)
        labels = decode(family.parameters(optimum.vector, data), data.samples, standardized=True).labels
        blocks["inputs"] = shared.block(vector_from_labels(shared, data, labels[:, None]), "inputs")
    return Starts(gated, family.with_blocks(optimum.vector, **blocks), run.sets, optimum.start)


def _finished(final: Search, runs: Candidates) -> Iterator[Candidates]:
    """Each stand-in gives way to the part that was asked for. A learned density is held while the rest converges."""
    target, k = final.family(runs.family.n_regimes), runs.family.n_regimes
    climb = partial(final.climb, to_beat=np.fmax(final.to_be_chosen(k), final.pool.of_order(k).sound_score - CLOSE))
    keeps_gaussians = not (final.data.has_noisy_inputs or target.inputs.is_result)  # They only tell the regime then.
    if not keeps_gaussians and (starts := _as_mixture(runs, target.inputs)):
        runs = climb(starts)
    if starts := _with_alphabet(runs, target.inputs):
        runs = climb(starts)
    family = runs.family.with_parts(tails=target.tails, inputs=runs.family.inputs.settled())
    has_rough_tails = target.tails.n_scales(final.data) != runs.family.tails.n_scales(final.data)
    is_unfinished = (runs.optima.stop == Stop.PRUNED) & (runs.score >= final.to_be_chosen(k)[runs.sets])
    due = is_unfinished | has_rough_tails | (runs.family.inputs.finest_tol > 0)
    parts = [Candidates(family, runs.optima[~due])] if not due.all() else []
    parts += [climb(Candidates(family, runs.optima[due]).as_starts())] if due.any() else []
    for part in parts:
        if target.switching.stand_in() is target.switching:
            yield part
        else:
            yield from (climb(_with_gate(final, part.only([i]))) for i in range(len(part.sets)))


def finish(search: Search, final: Search, k: int) -> None:
    """Offer to `final` the new contenders of K regimes, finished."""
    for rank, standings in enumerate(contenders(search, k)):
        for runs in search.improved(("finished", k, rank), standings):
            for finished in _finished(final, runs):
                final.pool.offer(finished)
    if k - 1 in search.orders:
        # A regime twice is as likely as once, and sound. It also stands for an order that was not searched.
        fewer, own = final.pool.of_order(k - 1), final.pool.of_order(k)
        passes = 1 if search.options.only_best_order else None
        for runs in final.pool.runs(fewer, ~own.sound | (own.score + final.cost_of_regime(k) < fewer.sound_score)):
            final.pool.offer(final.climb(duplicate(runs), final.to_be_chosen(k), passes))
