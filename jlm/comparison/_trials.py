"""Running estimators on one block of trials."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch

from jlm._checks import LazyGenerators, as_generator, as_numbers, check_finite
from jlm._compat import first_defaults
from jlm._complex import Numbers
from jlm._silence import ignoring
from jlm.comparison._fingerprint import fingerprint
from jlm.comparison._scoring import Row, failure, scores
from jlm.comparison._sources import Design, Trial, Truth, draw, is_fixed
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
    return fingerprint(estimator._search_settings) if type(estimator) is RegimeSelector else None


class _Batch(NamedTuple):
    """B trials of one shape."""

    X: Numbers
    Y: Numbers
    truths: Sequence[Truth | Design]  # the same object for all, if the design is fixed
    seeds: list[int]

    def part(self, some: slice) -> "_Batch":
        return _Batch(*(field[some] for field in self))  # type: ignore[arg-type]


def _intervals(fitted: Callable[[], Any], X: Numbers, Y: Numbers, level: float) -> dict[str, Any]:
    """A fit that cannot give them is still a fit."""
    with suppress(ValueError), torch.inference_mode(False):
        return {"intervals": np.asarray(fitted().confidence_intervals(X, Y, level).coef)}
    return {}


def _fit(estimator: Any, batch: _Batch, level: float | None, shared: Any) -> tuple[list[dict[str, Any]], float]:
    """What it finds in each trial, and the seconds that took, intervals apart."""
    (X, Y, truths, seeds), began = batch, time.perf_counter()
    given = {"labels": truths[0].labels} if getattr(estimator, "needs_labels", False) else {}
    copy, names = seeded_copy(estimator, 0 if _batched(estimator) else seeds[0]), ("coef_", "labels_", *_OPTIONAL)
    if _batched(estimator):
        X, seed = as_numbers("X", X, estimator._fitted_dtype), getattr(estimator, "random_state", None)
        for name, side in (("X", X), ("Y", Y)):
            check_finite(name, side.reshape(-1, side.shape[2]) if side.size else side, estimator._allows_nan)
        copy.set_params(**{name: False for name in copy.get_params() if name.endswith("verbose")})
        rngs = LazyGenerators(len(seeds), lambda trial: as_generator(seeds[trial] if seed is None else deepcopy(seed)))
        with torch.inference_mode():
            fits = copy._solve(X, Y, rngs, **given, **({} if shared is None else {"shared": shared}))
            found = [{name: own[name] for name in names if name in own} for own in (fit.estimates() for fit in fits)]
        for fit, attributes in zip(fits, found, strict=True):
            attributes["statistic_"] = fit.statistic()
    else:
        copy.fit(X[0].copy(), Y[0].copy(), **given)
        found = [{name: getattr(copy, name) for name in names if name in names[:2] or hasattr(copy, name)}]
    seconds = time.perf_counter() - began

    def fitted(b: int) -> Any:
        with torch.inference_mode():
            return copy._adopt(fits[b].attributes(), X[b], Y[b], {}) if _batched(estimator) else copy

    for b in range(len(found)) if hasattr(estimator, "confidence_intervals") else ():
        if level and len(found[b]["coef_"]) == len(truths[b].coef):
            found[b] |= _intervals(partial(fitted, b), X[b], Y[b], level)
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
    return [
        row for half in (slice(size // 2), slice(size // 2, None)) for row in _rows(estimator, batch.part(half), level)
    ]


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
        if waiting and (
            _form(trial) != _form(waiting[0][0]) or len(waiting) * (trial.X.size + trial.Y.size) > BLOCK_CELLS
        ):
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
    blocks: list[Block], estimators: list[Any], source: Any, seed: int, as_first_release: bool, level: float | None
) -> list[tuple[Block, list[Row]]]:
    """The same trials for each estimator. `level` is that of the intervals, if their coverage is wanted.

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
        with ignoring(), first_defaults(as_first_release):  # The rows say which trials did not converge.
            for rows, estimator, key in zip(found, estimators, work, strict=True):
                own = _trials(estimator, batch, level, shared.get(key))
                rows += map(dict.__or__, own, facts) if facts else own
    return list(zip(blocks, found, strict=True))
