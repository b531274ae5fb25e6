"""Running one estimator on one block of trials."""

import time
from copy import deepcopy
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch

from jlm._checks import Floats, LazyGenerators, as_generator, as_numbers
from jlm._compat import first_defaults
from jlm._silence import ignoring
from jlm.comparison._fingerprint import fingerprint
from jlm.comparison._scoring import Design, Row, failure, scores
from jlm.dynamics import lagged
from jlm.estimators import JumpEstimator, seeded_copy
from jlm.selection import RegimeSelector
from jlm.signals import DynamicScenario

_OPTIONAL = ("intercept_", "inputs_", "converged_")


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


def _fit(estimator: Any, scenario: Design, X: Floats, Y: Floats, seeds: list[int], shared: Any) -> list[dict[str, Any]]:
    given = {"labels": scenario.labels} if getattr(estimator, "needs_labels", False) else {}
    if not _batched(estimator):
        copy = seeded_copy(estimator, seeds[0])
        copy.fit(X[0].copy(), Y[0].copy(), **given)
        optional = {name: getattr(copy, name) for name in _OPTIONAL if hasattr(copy, name)}
        return [{"coef_": copy.coef_, "labels_": copy.labels_, **optional}]
    quiet, X = seeded_copy(estimator, 0), as_numbers("X", X, estimator._fitted_dtype)
    quiet.set_params(**{name: False for name in quiet.get_params() if name.endswith("verbose")})
    own = getattr(estimator, "random_state", None)
    rngs = LazyGenerators(len(seeds), lambda trial: as_generator(seeds[trial] if own is None else deepcopy(own)))
    with torch.inference_mode():
        fits = quiet._solve(X, Y, rngs, **given, **({} if shared is None else {"shared": shared}))
        names = ("coef_", "labels_", *_OPTIONAL)
        return [{name: found[name] for name in names if name in found} for found in (fit.estimates() for fit in fits)]


def _rows(estimator: Any, scenario: Design, X: Floats, Y: Floats, seeds: list[int], shared: Any = None) -> list[Row]:
    """Halve the block until each failure stands alone, so that it costs no other trial its result."""
    if len(seeds) == 1 or _batched(estimator):
        began = time.perf_counter() - (shared or {}).get("seconds", 0.0)  # Each is timed as if it ran alone.
        try:
            fits = _fit(estimator, scenario, X, Y, seeds, shared)
            each = (time.perf_counter() - began) / len(seeds)
            return [row | {"time": each} for row in scores(fits, scenario)]
        except Exception as error:  # Whatever an estimator raises is that trial's result.
            if len(seeds) == 1:
                return [failure(error) | {"time": time.perf_counter() - began}]
    halves = (slice(len(seeds) // 2), slice(len(seeds) // 2, None))
    return [row for half in halves for row in _rows(estimator, scenario, X[half], Y[half], seeds[half])]


def _trials(estimator: Any, scenario: Design, X: Floats, Y: Floats, seeds: list[int], shared: Any) -> list[Row]:
    if not isinstance(scenario, DynamicScenario) or getattr(estimator, "takes_signals", False):
        return _rows(estimator, scenario, X, Y, seeds, shared)
    designs = [lagged(u, y, scenario.input_lags, scenario.output_lags) for u, y in zip(X, Y, strict=True)]
    X, Y = (np.array(own) for own in zip(*designs, strict=True))
    # Such an estimator has several values for each sample of u, and none to compare with the signal.
    return [row | {"input_mse": np.nan} for row in _rows(estimator, scenario._rows, X, Y, seeds, shared)]


@cache
def _keep_freed_memory() -> None:
    """glibc hands freed memory back to the system past twice the largest buffer it has freed, of up to 32 MiB.

    Every block would then fault its temporaries in again, at a seventh of a study's time. This buffer is never touched.
    """
    np.empty(31 * 2**20, dtype=np.uint8)


def run_blocks(
    blocks: list[Block], estimators: list[Any], scenario: Design, seed: int, as_first_release: bool
) -> list[tuple[Block, list[Row]]]:
    """One block, or the same trials for estimators that have `shared_work`.

    Trial t draws its noise from (seed, t) alone, so it is the same for every estimator, SNR and worker.
    """
    _keep_freed_memory()
    rngs = [np.random.default_rng([seed, trial]) for trial in blocks[0].trials]
    X, Y = scenario._draw(scenario.noise(blocks[0].snr_db), rngs)
    seeds, shared = [int(rng.integers(2**31)) for rng in rngs], dict[str, Any]() if len(blocks) > 1 else None
    with ignoring(), first_defaults(as_first_release):  # The rows say which trials did not converge.
        return [(b, _trials(own, scenario, X, Y, seeds, shared)) for b, own in zip(blocks, estimators, strict=True)]
