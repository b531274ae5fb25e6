"""Laying out a study, and running it."""

from collections.abc import Iterator, Mapping
from itertools import chain, product
from numbers import Integral
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from jlm._checks import Seed, as_floats, as_generator, check_count
from jlm._progress import progress_bar
from jlm._text import PathLike
from jlm._warnings import warn
from jlm.comparison._checkpoint import Checkpoint
from jlm.comparison._results import Comparison
from jlm.comparison._scoring import Design, Row
from jlm.comparison._trials import Block, run_blocks, shared_work
from jlm.models import Scenario
from jlm.signals import DynamicScenario

_BLOCK_CELLS = 2**19  # numbers in a block's data
_MIN_BLOCKS = 4  # for each estimator and cell, so that workers share the work and a checkpoint saves early
_SMALL_BLOCK = 50

Cell = tuple[str, str, float]  # estimator, scenario, SNR


def _named(what: str, items: Any, valid: Any, requirement: str) -> dict[str, Any]:
    if not isinstance(items, Mapping) or not items:
        raise TypeError(f"{what}s must be a non-empty mapping from names to {what}s, got {type(items).__name__}.")
    for name in (name for name, item in items.items() if not valid(item)):
        raise TypeError(f"The {what} {name!r} must be {requirement}.")
    named = {str(name): item for name, item in items.items()}
    if len(named) < len(items):
        raise ValueError(f"Two {what}s have names that read the same. Rename one.")
    return named


def _blocks(
    results: dict[Cell, list[Row | None]], scenarios: dict[str, Design], batch_size: int | None
) -> Iterator[Block]:
    """The trials still to run. The blocks do not depend on the workers."""
    for cell, rows in results.items():
        fitting = max(1, _BLOCK_CELLS // scenarios[cell[1]]._signal.size)
        size = batch_size or min(fitting, max(_SMALL_BLOCK, -(-len(rows) // _MIN_BLOCKS)))
        waiting = [trial for trial, row in enumerate(rows) if row is None]
        for start in range(0, len(waiting), size):
            yield Block(*cell, tuple(waiting[start : start + size]))


def _jobs(blocks: list[Block], estimators: dict[str, Any]) -> list[list[Block]]:
    """The blocks that run together."""
    work, jobs = {name: shared_work(own) or (name,) for name, own in estimators.items()}, dict[Any, list[Block]]()
    for block in blocks:
        jobs.setdefault((work[block.estimator], block.scenario, block.snr_db, block.trials), []).append(block)
    return list(jobs.values())


def compare(
    estimators: Mapping[str, Any],
    scenario: Design | Mapping[Any, Design],
    snr_db: Any,
    n_trials: int = 100,
    *,
    n_jobs: int | None = None,
    random_state: Seed = None,
    batch_size: int | None = None,
    checkpoint: PathLike | None = None,
    verbose: bool | str = "auto",
) -> Comparison:
    """Fit every estimator to the same noisy draws of a fixed design, and score it against the truth.

    Parameters
    ----------
    estimators : by name. Any object with `fit(X, Y)` that sets `coef_` (K, Ny, Nd) and `labels_` (N,) will do;
        `intercept_`, `inputs_` and `converged_` are scored if it has them. Each trial fits a fresh copy, whose
        `random_state` is set if it was None. One with `needs_labels = True` is fitted with `labels=` too.
    scenario : one, or several by name for a sweep over N, K or separation. Of a `DynamicScenario` an estimator gets
        the lagged rows, or u and y if it has `takes_signals = True`, as `DynamicJumpRegression` does.
    snr_db : one value or several; inf for no noise.
    n_jobs : joblib workers. For a cluster, call inside `joblib.parallel_config(backend="dask")`.
    batch_size : trials in one job. jlm's own estimators fit them as one batch.
    checkpoint : a file to which finished trials are added. The same call resumes from it.
    """
    estimators = _named(
        "estimator",
        estimators,
        lambda e: hasattr(e, "fit") and not isinstance(e, type),
        "an object with a fit method",
    )
    scenarios = _named(
        "scenario",
        scenario if isinstance(scenario, Mapping) else {"": scenario},
        lambda s: isinstance(s, Scenario | DynamicScenario),
        "a jlm.Scenario or a jlm.DynamicScenario",
    )
    levels, n_trials = np.ravel(as_floats("snr_db", snr_db)).tolist(), check_count("n_trials", n_trials)
    if not levels or len(set(levels)) < len(levels):
        raise ValueError(f"snr_db must hold one or more different values, got {snr_db!r}.")
    for each, level in product(scenarios.values(), levels):
        each.noise(level)
    size = None if batch_size is None else check_count("batch_size", batch_size)
    seed = int(as_generator(random_state).integers(2**62))
    seed = int(random_state) if isinstance(random_state, Integral) else seed

    cells = ((e, s, level) for s, level, e in product(scenarios, levels, estimators))
    results: dict[Cell, list[Any]] = {cell: [None] * n_trials for cell in cells}

    def record(block: Block, rows: list[Row]) -> None:
        for trial, row in zip(block.trials, rows, strict=True):
            results[block.estimator, block.scenario, block.snr_db][trial] = row

    log = None
    if checkpoint is not None:
        study = {"estimators": estimators, "scenarios": scenarios, "snr_db": levels, "n_trials": n_trials}
        log = Checkpoint(checkpoint, study, None if random_state is None else seed, seed)
        seed = log.seed
        for finished in log.done:
            record(*finished)

    blocks = list(_blocks(results, scenarios, size))
    old = log is not None and log.from_first_release
    jobs = (
        delayed(run_blocks)(own, [estimators[block.estimator] for block in own], scenarios[own[0].scenario], seed, old)
        for own in _jobs(blocks, estimators)
    )
    with progress_bar(verbose, "trials", sum(len(block.trials) for block in blocks), "fit") as bar:
        for block, rows in chain.from_iterable(Parallel(n_jobs, return_as="generator_unordered")(jobs)):
            if log is not None:
                log.add(block, rows)
            record(block, rows)
            bar.update(len(rows))

    errors = {
        name: [row["error"] for cell, rows in results.items() if cell[0] == name for row in rows if row["failed"]]
        for name in estimators
    }
    warn(f"{name} failed in {len(found)} trials, first with {found[0]}" for name, found in errors.items() if found)
    return Comparison(results, scenarios, seed)
