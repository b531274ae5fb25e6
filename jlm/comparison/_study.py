"""Laying out a study, and running it."""

from collections.abc import Iterator, Mapping
from itertools import chain, product
from numbers import Integral
from typing import Any

import numpy as np

from jlm._checks import Seed, as_floats, as_generator, check_count, check_fraction, check_snr
from jlm._progress import progress_bar
from jlm._text import PathLike
from jlm._warnings import warn
from jlm.comparison._cells import Cell
from jlm.comparison._checkpoint import Checkpoint
from jlm.comparison._results import Comparison
from jlm.comparison._scoring import Row
from jlm.comparison._sources import Design, ModelDraws, Source, is_fixed, is_source
from jlm.comparison._trials import BLOCK_CELLS, Block, run_blocks, shared_work
from jlm.comparison._workers import run_all
from jlm.models import JumpLinearModel

_MIN_BLOCKS = 4  # for each estimator and cell, so that workers share the work and a checkpoint saves early
_SMALL_BLOCK = 50
_MODEL_ROWS = 1_000


def _named(what: str, items: Any, valid: Any, requirement: str) -> dict[str, Any]:
    if not isinstance(items, Mapping) or not items:
        raise TypeError(f"{what}s must be a non-empty mapping from names to {what}s, got {type(items).__name__}.")
    for name in (name for name, item in items.items() if not valid(item)):
        raise TypeError(f"The {what} {name!r} must be {requirement}.")
    named = {str(name): item for name, item in items.items()}
    if len(named) < len(items):
        raise ValueError(f"Two {what}s have names that read the same. Rename one.")
    return named


def _blocks(results: dict[Cell, list[Row | None]], sources: dict[str, Any], batch_size: int | None) -> Iterator[Block]:
    """The trials still to run. The blocks do not depend on the workers."""
    for cell, rows in results.items():
        source = sources[cell[1]]
        fitting = max(1, BLOCK_CELLS // source._signal.size) if is_fixed(source) else _SMALL_BLOCK
        size = batch_size or min(fitting, max(_SMALL_BLOCK, -(-len(rows) // _MIN_BLOCKS)))
        waiting = [trial for trial, row in enumerate(rows) if row is None]
        for start in range(0, len(waiting), size):
            yield Block(*cell, tuple(waiting[start : start + size]))


def _jobs(blocks: list[Block], estimators: dict[str, Any], sources: dict[str, Any]) -> list[list[Block]]:
    """The blocks that run together. A trial that is drawn afresh is drawn once, for all estimators."""
    work, jobs = {name: shared_work(own) or (name,) for name, own in estimators.items()}, dict[Any, list[Block]]()
    for block in blocks:
        company = work[block.estimator] if is_fixed(sources[block.scenario]) else None
        jobs.setdefault((company, block.scenario, block.snr_db, block.trials), []).append(block)
    return list(jobs.values())


def _sources(scenarios: dict[str, Source], n_samples: int | None) -> dict[str, Any]:
    """With a function for each model."""
    size = _MODEL_ROWS if n_samples is None else check_count("n_samples", n_samples)
    models = {name: ModelDraws.of(own, size) for name, own in scenarios.items() if isinstance(own, JumpLinearModel)}
    if n_samples is not None and not models:
        warn(["n_samples has no effect unless a scenario is a JumpLinearModel. Leave it at its default."])
    return scenarios | models


def _levels(snr_db: Any, source: Any) -> list[float]:
    if snr_db is None:
        if not isinstance(source, ModelDraws):
            raise ValueError("Only a JumpLinearModel has an SNR of its own. Pass snr_db.")
        return [source.snr_db]
    levels = np.ravel(as_floats("snr_db", snr_db)).tolist()
    if not levels or len(set(levels)) < len(levels):
        raise ValueError(f"snr_db must hold one or more different values, got {snr_db!r}.")
    for level in levels:
        check_snr(level)
        if isinstance(source, ModelDraws):
            source.at(level)
    return levels


def _doubts(results: dict[Cell, list[Row]], n_trials: int) -> Iterator[str]:
    for name in dict.fromkeys(cell[0] for cell in results):
        own = (row for cell, rows in results.items() if cell[0] == name for row in rows)
        if errors := [row["error"] for row in own if row["failed"]]:
            yield f"{name} failed in {len(errors)} trials, first with {errors[0]}"
    reasons = ([row.get("truth", {}).get("no_bound") for row in rows] for rows in results.values())
    if reason := next((own[0] for own in reasons if all(own)), None):
        yield f"No trial of a scenario has a bound, so its crb and mse_over_crb are NaN. {reason}"
    if n_trials == 1 and len({cell[1] for cell in results}) > 2:
        yield (
            "Each scenario has one trial, and the scenarios of a study share their draws, so all had the same noise. "
            "For a fresh design in each trial, pass a function draw(snr_db, rng) that returns jlm.Data or a Scenario."
        )
    noisy = (rows[0] for cell, rows in results.items() if cell[2] < np.inf)
    if any("truth" in row and not row["truth"]["used_rng"] for row in noisy):
        yield (
            "A trial was drawn without the generator that was passed for it, so the trials may all be the same, and "
            "random_state does not repeat them. Take every random number from that generator."
        )


def compare(
    estimators: Mapping[Any, Any],
    scenario: Source | Mapping[Any, Source],
    snr_db: Any = None,
    n_trials: int = 100,
    *,
    n_samples: int | None = None,
    coverage: float | None = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    batch_size: int | None = None,
    checkpoint: PathLike | None = None,
    verbose: bool | str = "auto",
) -> Comparison:
    """Fit every estimator to the same trials, and score it against the truth.

    Parameters
    ----------
    estimators : by name. Any object with `fit(X, Y)` that sets `coef_` (K, Ny, Nd) and `labels_` (N,) will do;
        `intercept_`, `inputs_`, `converged_` and `statistic_` are kept if it has them. Each trial fits a fresh copy,
        whose `random_state` is set if it was None. One with `needs_labels = True` is fitted with `labels=` too.
    scenario : the source of the trials, or several by name for a sweep. A `Scenario` keeps its design and redraws the
        noise. A `JumpLinearModel` draws everything afresh, and so can a function `draw(snr_db, rng)` that returns
        `Data` or a scenario, or a subclass with its own `sample`. Of a `DynamicScenario` an estimator gets the lagged
        rows, or u and y if it has `takes_signals = True`, as `DynamicJumpRegression` does. The bounds are those of the
        drawn `Data.model`, so it must state any heavy `tails`.
    snr_db : one value or several; inf for no noise. A model's noise is scaled to it, or kept if it is None.
    n_samples : the rows in a trial of a `JumpLinearModel`; 1,000 by default.
    coverage : a level, such as 0.95, at which to score the intervals of estimators that have `confidence_intervals`.
    n_jobs : joblib workers, on any of its backends. For a cluster, call inside
        `joblib.parallel_config(backend="dask")`.
    batch_size : trials in one job. jlm's own estimators fit them as one batch.
    checkpoint : a file to which finished trials are added. The same call resumes from it. That of another study is
        refused, and so is a study that holds something whose state cannot be read, such as an open file.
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
        is_source,
        "a jlm.Scenario, a jlm.DynamicScenario, a jlm.JumpLinearModel or a function draw(snr_db, rng)",
    )
    sources, n_trials = _sources(scenarios, n_samples), check_count("n_trials", n_trials)
    levels = {name: _levels(snr_db, source) for name, source in sources.items()}
    level = None if coverage is None else check_fraction("coverage", coverage)
    size = None if batch_size is None else check_count("batch_size", batch_size)
    seed = int(as_generator(random_state).integers(2**62))
    seed = int(random_state) if isinstance(random_state, Integral) else seed

    cells = ((e, s, own) for s in sources for own, e in product(levels[s], estimators))
    results: dict[Cell, list[Any]] = {cell: [None] * n_trials for cell in cells}

    def record(block: Block, rows: list[Row]) -> None:
        for trial, row in zip(block.trials, rows, strict=True):
            results[block.estimator, block.scenario, block.snr_db][trial] = row

    log = None
    if checkpoint is not None:
        # A subclass's own `sample` decides its trials, which earlier releases drew without it.
        described = {
            n: (s, type(s).sample) if isinstance(s, Design) and not is_fixed(s) else s for n, s in sources.items()
        }
        study: dict[str, Any] = {
            "estimators": estimators,
            "scenarios": described,
            "snr_db": next(iter(levels.values())),
        }
        study |= {"n_trials": n_trials} | ({} if level is None else {"coverage": level})
        log = Checkpoint(checkpoint, study, None if random_state is None else seed, seed)
        seed = log.seed
        for finished in log.done:
            record(*finished)

    blocks = list(_blocks(results, sources, size))
    version = None if log is None else log.version
    jobs = (
        (own, [estimators[block.estimator] for block in own], sources[own[0].scenario], seed, version, level)
        for own in _jobs(blocks, estimators, sources)
    )
    with progress_bar(verbose, "trials", sum(len(block.trials) for block in blocks), "fit") as bar:
        for block, rows in chain.from_iterable(run_all(run_blocks, jobs, n_jobs)):
            if log is not None:
                log.add(block, rows)
            record(block, rows)
            bar.update(len(rows))

    warn(_doubts(results, n_trials))
    return Comparison(results, scenarios, seed)
