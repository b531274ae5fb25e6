"""Bootstrap replicates of one fitted data set, run in batches."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from jlm._checks import Generators
from jlm._progress import progress_bar
from jlm._tensors import to_numpy, to_tensor
from jlm.data import Samples, StandardizedData
from jlm.models import JumpLinearModel, ModelFamily, covariance_root, decode
from jlm.refinement import Stop, StoppingRule, converge, maximize, tie_margin
from jlm.search import random_starts, scs_starts, splits

_BATCH_CELLS = 2**20
_FIRST_BATCH = 16  # replicates, where few may be enough
_RATIO_NATS = 0.01  # a pass that adds less to a likelihood ratio ends its run
_RACE_PASSES, _RIVAL_PASSES = 5, 20  # of all starts and then of the leader: a surplus regime can crawl for hundreds
_ATTEMPTS = 2  # times the number of replicates asked for

# One replicate for each generator: their values, and which of them succeeded.
Replicates = Callable[[Generators], tuple[np.ndarray, np.ndarray]]


def replicate(
    data: StandardizedData,
    n_replicates: int,
    run: Replicates,
    rng: np.random.Generator,
    verbose: Any,
    is_settled: Callable[[np.ndarray], bool] | None = None,
) -> np.ndarray:
    """Collect the values of `run`, or fewer once they make `is_settled` true. Failures are drawn again."""
    batch, attempts = max(1, _BATCH_CELLS // data.samples.z.numel()), 0
    kept: list[np.ndarray] = []
    with progress_bar(verbose, "bootstrap", n_replicates, "replicate") as bar:
        while len(kept) < n_replicates and not (is_settled and is_settled(np.array(kept))):
            size = min(batch, n_replicates - len(kept), _ATTEMPTS * n_replicates - attempts)
            size = min(size, max(_FIRST_BATCH, 2 * attempts)) if is_settled else size
            if not size:
                raise ValueError(
                    f"Only {len(kept)} of {attempts} bootstrap replicates gave a sound, converged fit. The data "
                    "barely support this many regimes: fit fewer, or raise max_iter."
                )
            values, succeeded = run(rng.spawn(size))
            kept.extend(values[succeeded])
            attempts += size
            bar.update(int(succeeded.sum()))
    return np.array(kept)


def simulator(family: ModelFamily, data: StandardizedData, vector: Tensor) -> Callable[..., StandardizedData]:
    """Draws data sets from the fitted model, with the gaps, known labels and sequences of the real one.

    Under one Gaussian for all inputs, those come from the posterior given the real rows. That keeps the
    design's shape, which the Gaussian model of it does not. With `after_real`, the real data set opens the batch.
    """
    parameters, samples = family.parameters(vector, data), data.samples
    # Noise grows from the user's zero, so the model that draws has its origin there.
    origin, whitening = data.center / data.scale * parameters.grows, parameters.whitening
    moved = parameters.rescaled(origin, torch.ones_like(origin)) if parameters.grows else parameters
    model, shift = JumpLinearModel._from_parameters(moved, 0), to_numpy(origin[0])
    lengths = np.diff(np.flatnonzero(to_numpy(samples.first)), append=samples.n_rows)
    errors = None if samples.errors is None else to_numpy(samples.errors[0].movedim(2, 0))
    groups = None if samples.groups is None else to_numpy(samples.groups)
    keep_design = family.inputs.ignores_shape and samples.missing is None and not data.trim and errors is None
    mean = to_numpy(decode(parameters, samples).values[0]) + shift[: data.n_inputs]
    doubt = to_numpy((whitening.input_cov - whitening.gain @ whitening.gain.mT)[0].mean(0))
    is_common = not parameters.grows and np.linalg.eigvalsh(doubt).min(initial=1.0) > 0
    root = covariance_root(doubt) if is_common else np.zeros_like(doubt)

    def draw(rngs: Generators, after_real: bool = False) -> StandardizedData:
        z = np.empty((len(rngs), samples.n_rows, samples.n_columns))
        labels = np.empty(z.shape[:2], dtype=np.int64)
        for rows, regimes, rng in zip(z, labels, rngs, strict=True):
            inputs = mean + rng.standard_normal(mean.shape) @ root.T if keep_design else None
            drawn = model.sample(samples.n_rows, rng, inputs=inputs, lengths=lengths, error_cov=errors, groups=groups)
            rows[:], regimes[:] = np.hstack([drawn.X, drawn.Y]) - shift, drawn.labels
        if after_real:
            z = np.concatenate([to_numpy(samples.z[:, :-1].mT), z])
            labels = labels if samples.labels is None else np.concatenate([to_numpy(samples.labels), labels])
        if samples.missing is not None:
            z[:, to_numpy(samples.missing[0].T)] = np.nan
        X, Y = np.split(z, [data.n_inputs], axis=2)
        known = None if samples.labels is None else np.where(to_numpy(samples.labels) >= 0, labels, -1)
        replicates = Samples.from_arrays(X, Y, to_numpy(samples.first), None, known, vector.device, errors, groups)
        return data.with_samples(replicates)

    return draw


def refits(family: ModelFamily, data: StandardizedData, vector: Tensor, stopping: StoppingRule) -> Replicates:
    """The vectors of replicates, their regimes matched to those of `vector`."""
    simulate, samples = cache(lambda: simulator(family, data, vector)), data.samples

    def maps(vector: Tensor) -> Tensor:
        return family.block(vector, "regimes").flatten(2)

    def run(rngs: Generators) -> tuple[np.ndarray, np.ndarray]:
        if (weight := family.switching.bootstrap_weights(samples, rngs)) is None:
            copies = simulate()(rngs)
        else:
            copies = data.with_samples(replace(samples.repeated(len(rngs)), weight=to_tensor(weight, vector.device)))
        runs = converge(family, copies, vector.expand(len(rngs), -1), np.arange(len(rngs)), "fit", stopping)
        gaps = torch.cdist(maps(vector), maps(runs.vector)).square().nan_to_num()
        order = np.stack([linear_sum_assignment(table)[1] for table in to_numpy(gaps)])
        aligned = runs.vector
        if family.is_exchangeable:
            aligned = family.regroup(aligned, to_tensor(order, vector.device))
        return to_numpy(aligned), runs.sound & (runs.stop == Stop.CONVERGED)

    return run


def likelihood_ratios(
    family: ModelFamily, data: StandardizedData, start: Tensor, stopping: StoppingRule, rngs: Generators
) -> tuple[np.ndarray, np.ndarray]:
    """2 log LR of K + 1 regimes against K for each data set, and whether it could be had.

    The real data go through this same search as the replicates: a harder look at them would bias the test.
    """
    everyone, larger = np.arange(data.samples.n_sets), family.with_regimes(family.n_regimes + 1)
    stopping = stopping.no_finer_than(_RATIO_NATS / data.samples.n_rows)
    null = maximize(family, data, start.expand(len(everyone), -1), everyone, "fit", stopping)
    fresh = scs_starts(larger, data, rngs) or random_starts(larger, data, everyone, 1, rngs)
    split, owners = splits(family, data, null, rngs)
    starts = torch.cat([fresh.vector, split]), np.concatenate([fresh.set_index, owners])
    leaders = maximize(larger, data, *starts, "", stopping.at_most(_RACE_PASSES)).best(tie_margin(data))
    best = maximize(larger, data, leaders.vector, everyone, "", stopping.at_most(_RIVAL_PASSES))
    usable = null.sound & (null.stop == Stop.CONVERGED)
    gain = np.where(best.sound & usable, best.objective, 0.0) - np.where(best.sound & usable, null.objective, 0.0)
    return 2 * gain.clip(min=0.0), usable
