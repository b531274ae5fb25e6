"""Starts that owe nothing to an earlier optimum: those that the user gives, SCS's, and random ones."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from jlm._checks import Generators, Ints
from jlm._tensors import join, one_hot, slices, to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.initializers import (
    STARTS,
    cluster_windows,
    least_squares,
    max_regimes,
    spectral_clustering,
    trimmed,
    vector_from_labels,
    window_length,
)
from jlm.models import JumpLinearModel, MixtureInputs, MixturePart, ModelFamily, SharedInputsPart, decode
from jlm.refinement import Stop
from jlm.search._input_screen import screened
from jlm.search._loop import Search
from jlm.search._options import Carried, SearchOptions
from jlm.search._pool import Line, Starts
from jlm.search._subsample import MOST_DENSITY_ROWS, has_many_rows, unexplained

_USUAL = ["subsets", "k-subspaces", "local", "subsets", "random", "neighbourhoods"]
_START_WORK = 2**15  # rows × regimes × starts: small problems get more starts, which cost them little
_FEWEST_STARTS, _MOST_STARTS = 16, 64
_START_MEMORY = 2**22  # elements for the starts of one group of data sets
_SCS_KMEANS_STEPS = 3  # EM finishes the job
# Triggers. A start that is clear by these spares the random ones.
_CLEAR_EIGENGAP = 0.2  # of the Laplacian's eigenvalue K + 1
_CLEAR_WINDOWS = 3.0  # with a surplus regime or too few, the next merge costs about as much as the last
_WINDOWS_PER_REGIME = 16
_FEW_GROSS, _NARROW = 0.15, 0.05  # of the rows, and of the background's scale
_EXPLAINING = 0.25  # of the background's scale: the deviation of a regime that explains three quarters of y's variance


def rounds(options: SearchOptions) -> list[int]:
    """The random starts of each round, or 0 for the usual number. More starts only add rounds, so they cannot lose."""
    sizes = [1] if options.init in STARTS and options.n_init else [0]
    while sum(sizes) < (options.n_init or 0):
        sizes.append(sum(sizes) or _FEWEST_STARTS)
    return sizes


def initial_families(search: Search, k: int) -> list[ModelFamily]:
    """Those in which starts race: the plainest first, and each also with a Gaussian of inputs for each regime."""
    target = search.family(k)
    families = [plain := target.stand_in()]
    families += [plain.with_parts(outliers=other) for other in target.outliers.alternatives()]
    inputs, may_locate = plain.inputs, target.inputs.is_learned or target.switching.conditions_on_inputs
    if k == 1 or not may_locate or not isinstance(inputs, SharedInputsPart) or inputs.fixed or inputs.known:
        return families
    if target.switching.known and target.switching.conditions_on_inputs:
        return families
    return [own for family in families for own in (family, family.with_parts(inputs=inputs.by_regime()))]


def _agreeing(data: StandardizedData, labels: Tensor, n_regimes: int) -> Tensor:
    """Renumber each start's (B, S, N) labels to agree with the known ones, and put those in."""
    known = data.samples.labels
    if known is None:
        return labels
    overlap = to_numpy(one_hot(labels, n_regimes) @ one_hot(known[:, None], n_regimes).mT)
    names = [[[*linear_sum_assignment(table, maximize=True)[1], -1] for table in tables] for tables in overlap]
    renamed = to_tensor(names, labels.device).gather(2, labels % (n_regimes + 1))
    return torch.where((known[:, None] >= 0) & (renamed >= 0), known[:, None], renamed)


def from_labels(family: ModelFamily, own: StandardizedData, sets: Ints, labels: Tensor, names: list[str]) -> Starts:
    """From (b, S, N) labels for the data sets `own`."""
    labels = _agreeing(own, family.switching.renumbered(labels, own.samples), family.n_regimes)
    vector = vector_from_labels(family, own, labels)
    return Starts(family, vector, sets.repeat(len(names)), names * len(sets))


def together(starts: list[Starts]) -> Starts:
    names = np.concatenate([np.broadcast_to(np.asarray(s.origin, dtype=object), len(s.vector)) for s in starts])
    vector, set_index = join([s.vector for s in starts]), np.concatenate([s.set_index for s in starts])
    return Starts(starts[0].family, vector, set_index, names)


def scs_serves(family: ModelFamily, data: StandardizedData) -> bool:
    return data.n_inputs > 0 and 1 < family.n_regimes <= max_regimes(data)


def _scs_labels(data: StandardizedData, n_regimes: int, rngs: Generators) -> tuple[Tensor, np.ndarray]:
    """(B, 1, N) labels, and whether each data set's graph falls clearly into K parts."""
    found = spectral_clustering(data, n_regimes, rngs, max_iter=_SCS_KMEANS_STEPS)
    inner, outer = found.eigenvalues[:, -2], found.eigenvalues[:, -1]
    return found.labels[:, None], to_numpy(found.full_rank & (outer - inner > _CLEAR_EIGENGAP * outer))


def scs_starts(family: ModelFamily, data: StandardizedData, rngs: Generators) -> Starts | None:
    """One for each data set, if SCS serves this shape."""
    if not scs_serves(family, data):
        return None
    return from_labels(family, data, np.arange(len(rngs)), _scs_labels(data, family.n_regimes, rngs)[0], ["scs"])


def random_starts(
    family: ModelFamily, data: StandardizedData, sets: Ints, n_starts: int, rngs: Generators, kind: str = "auto"
) -> Starts:
    """So many for each of the data sets `sets`: of one kind, or of those that the parts favour."""
    kinds = [kind] if kind in STARTS else reduce(lambda usual, part: part.first_labels(usual), family.parts, _USUAL)
    names, found = sorted(np.resize(kinds, n_starts).tolist(), key=kinds.index), []
    for group in slices(len(sets), n_starts * data.samples.n_rows * max(family.n_regimes, 4), _START_MEMORY):
        own, own_rngs = data.sets(to_tensor(sets[group], data.scale.device)), [rngs[b] for b in sets[group]]
        labels = [STARTS[name](own, family.n_regimes, names.count(name), own_rngs) for name in dict.fromkeys(names)]
        found.append(from_labels(family, own, sets[group], torch.cat(labels, 1), names))
    return together(found)


def _needs_no_search(search: Search, k: int) -> bool:
    labels = search.data.samples.labels
    return (k == 1 and search.data.background is None) or (labels is not None and bool((labels >= 0).all()))


def _from_model(search: Search, k: int, model: JumpLinearModel) -> Iterator[Starts]:
    """A warm start. A part that the model has in another form begins from the model's labels."""
    data, wanted, families = search.data, search.family(k).inputs, initial_families(search, k)
    if data.intercept and model.intercept is None:
        model = replace(model, intercept=np.zeros(model.coef.shape[:2]))
    theirs = model._parameters(data.scale.device).in_standard_units(data).for_rows(data.samples)
    if not theirs.whitening.log_peak.isfinite().all():
        raise ValueError(
            "The model given as init has no density, since it has no noise. Give it a positive output_var."
        )
    is_learned = isinstance(wanted, MixturePart) and wanted.is_learned and isinstance(model.input_model, MixtureInputs)
    if is_learned and getattr(wanted, "components", None) in (None, theirs.inputs.n_components):
        families = [families[0].with_parts(inputs=wanted.matching(theirs))]
    labels = decode(theirs, data.samples).labels[:, None]
    for family in families:
        vector = family.adopting(theirs, data, vector_from_labels(family, data, labels))
        yield Starts(family, vector, np.arange(search.n_sets), search.options.init)


def given(search: Search, k: int) -> Iterator[Starts]:
    """The user's own start, or the only one that there is."""
    data, options = search.data, search.options
    is_given = options.labels is not None or options.model is not None or _needs_no_search(search, k)
    if not is_given or not len(sets := search.first_time(("given", k), not search.round)):
        return
    search.is_clear[k][:], known = True, data.samples.labels
    if options.model is not None:
        yield from _from_model(search, k, options.model)
        return
    for family in initial_families(search, k):
        labels, name = torch.zeros_like(data.samples.z[:, :1], dtype=torch.int64), "least squares"
        if known is not None and (known >= 0).all():
            labels, name = known[:, None], "labels"
        elif options.labels is not None:
            labels, name = _agreeing(data, options.labels[:, None], k), options.init
        if family.is_least_squares and data.samples.missing is None and not data.rows_differ:
            # Θ and the inputs have closed forms, which EM's normal equations could only blur. It finds the noise alone.
            parts: dict[str, Any] = {"regimes": family.regimes, "inputs": family.inputs}
            held = family.with_parts(**{name: replace(part, held=True) for name, part in parts.items()})
            yield Starts(held, vector_from_labels(family, data, labels, least_squares(data)), sets, "least squares")
        else:
            marks_gross = (labels < 0).any() and family.outliers.shape[1] > 1
            views = [data] if data.background is None else [data, data.with_extreme_rows()]
            first = [(own, trimmed(own, labels, k) if data.trim and not marks_gross else labels) for own in views]
            yield together([Starts(family, vector_from_labels(family, *pair), sets, name) for pair in first])


def _from_carried(family: ModelFamily, search: Search, start: Carried) -> Starts:
    data, labels = search.own_data(start.sets), start.labels[:, None]
    labels = trimmed(data, labels, family.n_regimes) if data.trim else labels
    return from_labels(family, data, start.sets, labels, ["another form"])


def carried(search: Search, k: int) -> Iterator[Starts]:
    """The labels that were found under another form of the model, and the density that was learned with them."""
    own = [start for start in search.options.carried if start.n_regimes == k]
    on_subsample = has_many_rows(search) and search.data.samples.n_rows > MOST_DENSITY_ROWS
    if not own or on_subsample or not len(search.first_time(("carried", k), not search.round)):
        return
    families, wanted = initial_families(search, k), search.family(k).inputs
    for start in () if has_many_rows(search) else own:  # With many, a density comes by way of the subsample.
        if start.with_density is not None and isinstance(wanted, MixturePart) and wanted.is_learned:
            data, starts = search.own_data(start.sets), _from_carried(families[0], search, start)
            theirs = start.with_density.in_standard_units(data)
            mixture = wanted.matching(theirs)
            vector = families[0].with_blocks(starts.vector, inputs=mixture.encode(theirs, data))
            yield starts._replace(family=families[0].with_parts(inputs=mixture), vector=vector)
    for family in families:
        starts = together([_from_carried(family, search, start) for start in own])
        if search.options.with_fresh_starts and not _needs_no_search(search, k) and not has_many_rows(search):
            sets = np.unique(starts.set_index)
            starts = together([starts, random_starts(family, search.data, sets, _FEWEST_STARTS, search.rngs(k))])
        yield starts


def _is_settled(search: Search, family: ModelFamily) -> np.ndarray:
    """(B,) the leader of this family's line is a sound optimum."""
    leader = search.pool.best(Line.of(family).__eq__)
    return leader.sound & (leader.stop == Stop.CONVERGED)


def from_window_clusters(search: Search, k: int) -> Iterator[Starts]:
    """For regimes that persist. It sees all rows, and so all of many regimes, which a subsample may not."""
    family, data, samples = search.family(k).stand_in(), search.data, search.data.samples
    is_plain = data.background is None and samples.missing is None and not data.rows_differ
    serves = k > 1 and is_plain and samples.is_narrow and data.n_terms > 0 and not _needs_no_search(search, k)
    if not serves or search.options.init != "auto" or samples.n_rows < _WINDOWS_PER_REGIME * k * window_length(data):
        return
    sets = search.first_time(("windows", k), search.is_open(k) & (not search.round))
    found = {b: cluster_windows(data.sets(slice(b, b + 1)), k) for b in sets.tolist()}
    if not (clusters := {b: own for b, own in found.items() if own is not None}):
        return
    names = ["clustered windows"]
    yield together([from_labels(family, own.data, np.array([b]), own.labels, names) for b, own in clusters.items()])
    # Windows of a noisier regime pass for ones that hold a switch, so the clusters may lack it.
    clear = search.mask(np.array([b for b, own in clusters.items() if own.gap > _CLEAR_WINDOWS]))
    clear &= _is_settled(search, family) & family.is_exchangeable & (not family.noise.by_regime)
    for runs in search.pool.runs(search.pool.lines[Line.of(family)], clear & (not search.options.exhaustive)):
        search.is_clear[k][runs.sets] = ~unexplained(family, search.own_data(runs.sets), runs.optima.vector).any(1)


def _has_few_gross_errors(search: Search, k: int) -> np.ndarray:
    """(B,) and no regime wide enough to be hiding more."""
    found, background = np.zeros(search.n_sets, dtype=bool), search.data.background
    # Outliers that were found by a trial, and not asked for, are few unless the regimes explain little.
    leader, narrow = (search.leader(k), _EXPLAINING) if search.options.carried else (search.pool.of_order(k), _NARROW)
    for family, optima in search.pool.runs(leader) if background is not None else ():
        data = search.own_data(optima.set_index)
        assert data.background is not None
        residual = family.parameters(optima.vector, data).pooled().whitening.output_root.square().sum(3).sqrt()
        width = (residual / data.background[:, None, 1, data.n_inputs :]).amin(2).amax(1)
        gross = 1 - optima.counts.sum(1) / data.samples.total_weight
        found[optima.set_index] = optima.sound & to_numpy((width < narrow) & (gross < _FEW_GROSS))
    return found


def _may_live_apart(search: Search, k: int) -> np.ndarray:
    """(B,) unless a clear start, of K or of the best lower order, has led to regimes that x says nothing of."""
    due = np.ones(search.n_sets, dtype=bool)
    at = np.where(search.is_above_best(k) & ~search.is_clear[k], search.pool.orders(search.pool.best()), k)
    for order in set(at.tolist()) - {0, 1}:
        if (is_clear := (at == order) & search.is_clear[order]).any():
            due[is_clear] = screened(search, order).x_tells_regime[is_clear]
    return due


def fresh(search: Search, k: int) -> Iterator[Starts]:
    """SCS, and random starts in each initial family where SCS's graph or its optimum leaves any doubt."""
    data, options, is_clear = search.data, search.options, search.is_clear[k]
    if has_many_rows(search) or _needs_no_search(search, k):
        return
    wanted = (search.is_open(k) | (k == search.orders[-1])) & (~is_clear | (search.round > 0))
    if not len(sets := search.first_time(("fresh", k), wanted)):
        return
    families, rngs, scs = initial_families(search, k), search.rngs(k), None
    if not search.round and (options.init == "scs" or (options.init == "auto" and scs_serves(families[0], data))):
        own = search.own_data(sets)
        scs, clear = _scs_labels(own, k, rngs if len(sets) == len(rngs) else [rngs[b] for b in sets])
        for family in families if options.init == "scs" else families[:1]:
            yield from_labels(family, own, sets, scs, ["scs"])
        clear &= _is_settled(search, families[0])[sets] & families[0].is_exchangeable & (data.background is None)
        is_clear[sets] = (clear & (not options.exhaustive)) | (options.init == "scs")
        if options.init == "scs":
            return
    usual = int(np.clip(_START_WORK // (data.samples.n_rows * k), _FEWEST_STARTS, _MOST_STARTS))
    for family in families:
        due, n_starts, views = ~is_clear | (search.round > 0), usual, [data]
        if family.outliers is not families[0].outliers:
            due &= options.exhaustive | ~_has_few_gross_errors(search, k)
            n_starts = 2 * _FEWEST_STARTS // len(families)  # Its starts are dear, so its families share them.
        elif data.background is not None:  # The rows that starts pass over for lying far out may be a regime.
            views.append(data.with_extreme_rows())
        elif family.inputs is not families[0].inputs and not search.round:
            due = _may_live_apart(search, k)
        if len(own_sets := sets[due[sets]]):
            n_starts = rounds(options)[search.round] or n_starts
            starts = [random_starts(family, view, own_sets, n_starts, rngs, options.init) for view in views]
            if scs is not None and family is not families[0]:
                labels = scs[to_tensor(due[sets], scs.device)]
                starts.append(from_labels(family, search.own_data(own_sets), own_sets, labels, ["scs"]))
            yield together(starts)
