"""Running estimators on one block of trials."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch

from jlm._checks import LazyGenerators, as_generator, as_numbers, check_finite
from jlm._compat import defaults_of_checkpoint
from jlm._complex import Numbers
from jlm._silence import ignoring
from jlm.comparison._fingerprint import fingerprint
from jlm.comparison._scoring import Row, failure, scores
from jlm.comparison._sources import Design, Trial, Truth, draw, is_fixed
from jlm.comparison._state import HiddenStateError
from jlm.dynamics import lagged
from jlm.estimators import JumpEstimator, seeded_copy
from jlm.selection import RegimeSelector
from jlm.signals import DynamicScenario

BLOCK_CELLS = 2**19  # numbers in a batch's data
_OPTIONAL = ("intercept_", "inputs_", "converged_", "statistic_")


@dataclass(frozen=True)
class Block:
    """Trials of one estimator in one cell of the study."""

    estimator: str
    scenario: str
    snr_db: float
    trials: tuple[int, ...]


def _batched(estimator: Any) -> bool:
    """jlm's own estimators fit many trials at once, unless a subclass has its own `fit`."""
    return isinstance(estimator, JumpEstimator) and type(estimator).fit.__module__.startswith("jlm.")


def shared_work(estimator: Any) -> str | None:
    """The same for estimators that begin with the same fits, as criteria for K do."""
    try:
        return fingerprint(estimator._search_settings) if type(estimator) is RegimeSelector else None
    except HiddenStateError:
        return None


class _Batch(NamedTuple):
    """B trials of one shape."""

    X: Numbers
    Y: Numbers
    truths: Sequence[Truth | Design]  # the same object for all, if the design is fixed
    seeds: list[int]

    def part(self, some: slice) -> "_Batch":
        return _Batch(*(field[some] for field in self))  # type: ignore[arg-type]


# What it finds in each trial, and the fitted estimator of trial b.
_Found = tuple[list[dict[str, Any]], Callable[[int], Any]]


def _with_intervals(estimator: Any) -> Any:
    """A selector has those of the fit that it chose."""
    return (
        getattr(estimator, "best_estimator_", estimator._template)
        if isinstance(estimator, RegimeSelector)
        else estimator
    )


def _fit_alone(estimator: Any, batch: _Batch, given: dict[str, Any]) -> _Found:
    copy = seeded_copy(estimator, batch.seeds[0])
    copy.fit(batch.X[0].copy(), batch.Y[0].copy(), **given)
    optional = {name: getattr(copy, name) for name in _OPTIONAL if hasattr(copy, name)}
    return [{"coef_": copy.coef_, "labels_": copy.labels_, **optional}], lambda _: _with_intervals(copy)


def _fit_together(estimator: Any, batch: _Batch, given: dict[str, Any]) -> _Found:
    X, Y, seeds = as_numbers("X", batch.X, estimator._fitted_dtype), batch.Y, batch.seeds
    for name, side in (("X", X), ("Y", Y)):
        check_finite(name, side, estimator._allows_nan, ', or fit JumpRegression with missing="marginalize"')
    quiet, own = seeded_copy(estimator, 0), getattr(estimator, "random_state", None)
    quiet.set_params(**{name: False for name in quiet.get_params() if name.endswith("verbose")})
    rngs = LazyGenerators(len(seeds), lambda trial: as_generator(seeds[trial] if own is None else deepcopy(own)))
    with torch.inference_mode():
        fits, names = quiet._solve(X, Y, rngs, **given), ("coef_", "labels_", *_OPTIONAL)
        found = [fit.estimates() | {"statistic_": fit.statistic()} for fit in fits]

    @torch.inference_mode()
    def fitted(b: int) -> Any:
        return _with_intervals(quiet)._adopt(fits[b].attributes(), X[b], Y[b], {})

    return [{name: each[name] for name in names if name in each} for each in found], fitted


def _fit(estimator: Any, batch: _Batch, level: float | None, shared: Any) -> tuple[list[dict[str, Any]], float]:
    """What it finds in each trial, and the seconds that took, intervals apart."""
    given: dict[str, Any] = {"labels": batch.truths[0].labels} if getattr(estimator, "needs_labels", False) else {}
    given |= {} if shared is None else {"shared": shared}
    began = time.perf_counter()
    found, fitted = (_fit_together if _batched(estimator) else _fit_alone)(estimator, batch, given)
    seconds = time.perf_counter() - began
    for b, own in enumerate(found) if level and hasattr(_with_intervals(estimator), "confidence_intervals") else ():
        if len(own["coef_"]) == len(batch.truths[b].coef):
            with suppress(ValueError):  # A fit that cannot give them is still a fit.
                own["intervals"] = np.asarray(fitted(b).confidence_intervals(batch.X[b], batch.Y[b], level).coef)
    return found, seconds


def _rows(estimator: Any, batch: _Batch, level: float | None, shared: Any = None) -> list[Row]:
    """Halve the block until each failure stands alone, so that it costs no other trial its result."""
    size, is_one_design = len(batch.seeds), batch.truths[0] is batch.truths[-1]
    if size == 1 or (_batched(estimator) and (is_one_design or not estimator.needs_labels)):
        began, earlier = time.perf_counter(), (shared or {}).get("seconds", 0.0)  # Each is timed as if it ran alone.
        try:
            fits, seconds = _fit(estimator, batch, level, shared)
            if is_one_design:
                rows = scores(fits, batch.truths[0])
            else:
                rows = [scores([fit], truth)[0] for fit, truth in zip(fits, batch.truths, strict=True)]
            return [row | {"time": (seconds + earlier) / size} for row in rows]
        except Exception as error:  # Whatever an estimator raises is that trial's result.
            if size == 1:
                return [failure(error) | {"time": time.perf_counter() - began + earlier}]
    halves = batch.part(slice(size // 2)), batch.part(slice(size // 2, None))
    return [row for half in halves for row in _rows(estimator, half, level)]


def _trials(estimator: Any, batch: _Batch, level: float | None, shared: Any) -> list[Row]:
    truths: Any = batch.truths
    if not isinstance(truths[0], DynamicScenario) or getattr(estimator, "takes_signals", False):
        return _rows(estimator, batch, level, shared)
    designs = [lagged(u, y, truths[0].input_lags, truths[0].output_lags) for u, y in zip(batch.X, batch.Y, strict=True)]
    X, Y = (np.array(own) for own in zip(*designs, strict=True))
    of_rows = _Batch(X, Y, [truth._rows for truth in truths], batch.seeds)
    # Such an estimator has several values for each sample of u, and none to compare with the signal.
    return [row | {"input_mse": np.nan} for row in _rows(estimator, of_rows, level, shared)]


def _form(trial: Trial) -> Any:
    """Trials that agree in this can be one batch."""
    lags = [getattr(trial.truth, name, None) for name in ("input_lags", "output_lags")]
    return trial.X.shape, trial.Y.shape, trial.X.dtype, repr(lags), np.isnan(trial.X).any(), np.isnan(trial.Y).any()


def _drawn(source: Any, snr_db: float, rngs: list[np.random.Generator]) -> Iterator[tuple[_Batch, list[Row]]]:
    """Batches of consecutive trials, each with what its rows record of the truth."""
    waiting: list[tuple[Trial, int]] = []

    def batch() -> tuple[_Batch, list[Row]]:
        trials, seeds = zip(*waiting, strict=True)
        X, Y, truths, facts = zip(*trials, strict=True)
        waiting.clear()
        return _Batch(np.array(X), np.array(Y), truths, list(seeds)), [{"truth": own} for own in facts]

    for rng in rngs:
        before = _state(rng)
        trial = draw(source, snr_db, rng)
        trial.facts["used_rng"] = _state(rng) != before
        is_full = len(waiting) * (trial.X.size + trial.Y.size) > BLOCK_CELLS
        if is_full or (waiting and _form(trial) != _form(waiting[0][0])):
            yield batch()
        waiting.append((trial, int(rng.integers(2**31))))
    yield batch()


def _state(rng: np.random.Generator) -> Any:
    return rng.bit_generator.state, getattr(rng.bit_generator.seed_seq, "n_children_spawned", 0)


@cache
def _keep_freed_memory() -> None:
    """glibc hands freed memory back to the system past twice the largest buffer it has freed, of up to 32 MiB.

    Every block would then fault its temporaries in again, at a seventh of a study's time. This buffer is never touched.
    """
    np.empty(31 * 2**20, dtype=np.uint8)


def run_blocks(
    blocks: list[Block], estimators: list[Any], source: Any, seed: int, version: int | None, level: float | None
) -> list[tuple[Block, list[Row]]]:
    """The same trials for each estimator. `level` is that of the intervals, if their coverage is wanted.

    `version` is that of the study's checkpoint, whose defaults hold.
    Trial t draws from (seed, t) alone, so it is the same for every estimator, SNR and worker.
    """
    _keep_freed_memory()
    rngs, snr_db = [np.random.default_rng([seed, trial]) for trial in blocks[0].trials], blocks[0].snr_db
    batches: Iterable[tuple[_Batch, list[Row]]] = _drawn(source, snr_db, rngs)
    if is_fixed(source):
        X, Y = source._draw(source.noise(snr_db), rngs)
        batches = [(_Batch(X, Y, [source] * len(X), [int(rng.integers(2**31)) for rng in rngs]), [])]
    found: list[list[Row]] = [[] for _ in blocks]
    work = [shared_work(own) for own in estimators]
    for batch, facts in batches:
        shared: dict[Any, Any] = {key: {} for key in work if key is not None and work.count(key) > 1}
        with ignoring(), defaults_of_checkpoint(version):  # The rows say which trials did not converge.
            for rows, estimator, key in zip(found, estimators, work, strict=True):
                own = _trials(estimator, batch, level, shared.get(key))
                rows += map(dict.__or__, own, facts) if facts else own
    return list(zip(blocks, found, strict=True))
