"""Bootstrap replicates of one fitted data set, run in batches."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from jlm._progress import progress_bar
from jlm._tensors import to_numpy, to_tensor
from jlm.initializers._kmeans import Generators
from jlm.initializers._problem import Problem
from jlm.models import JumpLinearModel
from jlm.models._inference import decode
from jlm.models._parts import covariance_root
from jlm.models._samples import Samples
from jlm.refinement._em import Budget, Stop, maximize
from jlm.refinement._moves import splits
from jlm.refinement._search import Plan, search, ties
from jlm.refinement._structure import Structure

_BATCH_CELLS = 2**20
_ATTEMPTS = 2  # times the number of replicates asked for


def replicate(
    problem: Problem,
    n_replicates: int,
    run: Callable[[Generators], tuple[np.ndarray, np.ndarray]],
    rng: np.random.Generator,
    verbose: Any,
) -> np.ndarray:
    """Collect the values of `run`, which also says which replicates succeeded. Failures are drawn again."""
    batch, attempts = max(1, _BATCH_CELLS // problem.samples.z.numel()), 0
    kept: list[np.ndarray] = []
    with progress_bar(verbose, "bootstrap", n_replicates, "replicate") as bar:
        while len(kept) < n_replicates:
            size = min(batch, n_replicates - len(kept), _ATTEMPTS * n_replicates - attempts)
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


def simulator(structure: Structure, problem: Problem, vector: Tensor) -> Callable[[Generators], Problem]:
    """Draws data sets from the fitted model, with the gaps, known labels and sequences of the real one.

    Where the regimes share their inputs, those come from the posterior given the real rows. That keeps the
    design's shape, which the Gaussian model of it does not.
    """
    parameters, samples = structure.parameters(vector, problem), problem.samples
    model, whitening = JumpLinearModel._from_parameters(parameters, 0), parameters.whitening
    lengths = np.diff(np.flatnonzero(to_numpy(samples.first)), append=samples.n_rows)
    keep_design = structure.input_model == "shared" and samples.missing is None and not structure.outliers
    mean = to_numpy(decode(parameters, samples).values[0])
    from_y = whitening.gain[..., structure.n_inputs :]
    doubt = to_numpy((whitening.cov_given_x - from_y @ from_y.mT)[0].mean(0))
    root = covariance_root(doubt) if np.linalg.eigvalsh(doubt).min() > 0 else np.zeros_like(doubt)

    def draw(rngs: Generators) -> Problem:
        z = np.empty((len(rngs), samples.n_rows, samples.n_columns))
        labels = np.empty(z.shape[:2], dtype=np.int64)
        for rows, regimes, rng in zip(z, labels, rngs, strict=True):
            inputs = mean + rng.standard_normal(mean.shape) @ root.T if keep_design else None
            data = model.sample(samples.n_rows, rng, inputs=inputs, lengths=lengths)
            rows[:], regimes[:] = np.hstack([data.X, data.Y]), data.labels
        if samples.missing is not None:
            z[:, to_numpy(samples.missing[0].T)] = np.nan
        X, Y = np.split(z, [structure.n_inputs], axis=2)
        known = None if samples.labels is None else np.where(to_numpy(samples.labels) >= 0, labels, -1)
        return problem.with_samples(Samples.from_arrays(X, Y, to_numpy(samples.first), None, known, vector.device))

    return draw


def _resampled(problem: Problem, rngs: Generators) -> Problem:
    """Rows drawn with replacement, as weights."""
    samples = problem.samples
    weight = np.ones(samples.n_rows) if samples.weight is None else to_numpy(samples.weight[0])
    n_draws = max(round(weight.sum()), np.count_nonzero(weight))
    counts = np.stack([rng.multinomial(n_draws, weight / weight.sum()) for rng in rngs]) * weight.sum() / n_draws
    copies = samples.repeated(len(rngs))
    return problem.with_samples(replace(copies, weight=to_tensor(counts, samples.z.device)))


def refits(
    structure: Structure, problem: Problem, vector: Tensor, budget: Budget
) -> Callable[[Generators], tuple[np.ndarray, np.ndarray]]:
    """A `run` for `replicate`: the vectors of replicates, their regimes matched to those of `vector`."""
    simulate = simulator(structure, problem, vector) if structure.markov else None
    reference = structure.split(vector)[0].flatten(2)

    def run(rngs: Generators) -> tuple[np.ndarray, np.ndarray]:
        copies = simulate(rngs) if simulate else _resampled(problem, rngs)
        runs = maximize(structure, copies, vector.expand(len(rngs), -1), np.arange(len(rngs)), "fit", budget)
        gaps = torch.cdist(reference, structure.split(runs.vector)[0].flatten(2)).square().nan_to_num()
        order = np.stack([linear_sum_assignment(table)[1] for table in to_numpy(gaps)])
        aligned = structure.regroup(runs.vector, to_tensor(order, vector.device))
        return to_numpy(aligned), runs.sound & (runs.stop == Stop.CONVERGED)

    return run


def likelihood_ratios(
    structure: Structure, problem: Problem, start: Tensor, budget: Budget, rngs: Generators
) -> tuple[np.ndarray, np.ndarray]:
    """2 log LR of K + 1 regimes against K for each data set, and whether it could be had.

    The real data go through this same search as the replicates: a harder look at them would bias the test.
    """
    everyone, larger = np.arange(problem.samples.n_sets), structure.with_regimes(structure.n_regimes + 1)
    null = maximize(structure, problem, start.expand(len(everyone), -1), everyone, "fit", budget)
    rivals = maximize(larger, problem, *splits(structure, problem, null, rngs), "split", budget)
    best = (rivals + search(larger, problem, Plan(budget, n_init=1), rngs)).best(ties(problem))
    usable = null.sound & (null.stop == Stop.CONVERGED)
    gain = np.where(best.sound & usable, best.objective, 0.0) - np.where(best.sound & usable, null.objective, 0.0)
    return 2 * gain.clip(min=0.0), usable
