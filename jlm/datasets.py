"""The paper's two examples, and random systems."""

from typing import Any

import numpy as np

from jlm._checks import Ints, Seed, as_generator, check_count, check_n_regimes, check_nonnegative, check_probabilities
from jlm._limits import MAX_COLUMNS, check_limit
from jlm.models import MarkovSwitching, Scenario

__all__ = ["chessboard", "random_system", "siso_jump"]

_CHESSBOARD_COEF = (((0.7, 0.4), (0.5, 0.3)), ((0.8, 0.9), (0.2, 0.5)))
_MAX_DRAWS = 1_000


def siso_jump(
    n_samples: int = 400,
    *,
    slopes: Any = (0.7, 0.8),
    weights: Any = None,
    dwell: int | None = None,
    noise_ratio: float = 1.0,
    random_state: Seed = None,
) -> Scenario:
    """Example 1: lines through the origin, d uniform on [-1, 1].

    The regimes take equal shares of the rows, or the shares `weights`, in random order. With `dwell` they
    take turns instead, that many rows at a time.
    """
    rng, coef = as_generator(random_state), np.reshape(slopes, (-1, 1, 1))
    inputs = rng.uniform(-1, 1, (check_count("n_samples", n_samples), 1))
    labels, switching = _schedule(n_samples, len(coef), weights, dwell, rng)
    return Scenario(coef, inputs, labels, noise_ratio=noise_ratio, switching=switching)


def chessboard(
    n_samples: int = 1600, *, n_cells: int = 4, noise_ratio: float = 1.0, random_state: Seed = None
) -> Scenario:
    """Example 2: two 2×2 regimes on the colours of an `n_cells` × `n_cells` board on [-1, 1]².

    Every cell holds the same number of rows, give or take one, and the rows come in random order.
    """
    rng, side = as_generator(random_state), check_count("n_cells", n_cells, minimum=2)
    cell = rng.permutation(check_count("n_samples", n_samples)) % side**2
    square = np.column_stack(np.divmod(cell, side))
    inputs = (square + rng.random(square.shape)) * 2 / side - 1
    return Scenario(np.array(_CHESSBOARD_COEF), inputs, square.sum(1) % 2, noise_ratio=noise_ratio)


def random_system(
    n_regimes: int = 2,
    n_inputs: int = 2,
    n_outputs: int = 2,
    n_samples: int = 1000,
    *,
    intercept: bool = False,
    separation: float = 0.5,
    weights: Any = None,
    dwell: int | None = None,
    noise_ratio: float = 1.0,
    random_state: Seed = None,
) -> Scenario:
    """Standard normal Θ (and b, with `intercept`), and d uniform on [-1, 1]^Nd.

    The system is redrawn until all regimes are `separation` apart in Frobenius norm. `weights` and `dwell`
    are as in `siso_jump`.
    """
    rng, separation = as_generator(random_state), check_nonnegative("separation", separation)
    n_inputs, n_outputs = check_count("n_inputs", n_inputs), check_count("n_outputs", n_outputs)
    check_limit("n_inputs + n_outputs", n_inputs + n_outputs, MAX_COLUMNS, "Use fewer columns.")
    for _ in range(_MAX_DRAWS):
        maps = rng.standard_normal((check_n_regimes(n_regimes), n_outputs, n_inputs + bool(intercept)))
        gaps = np.linalg.norm(maps[:, None] - maps, axis=(2, 3))[np.triu_indices(n_regimes, 1)]
        if (gaps >= separation).all():
            break
    else:
        raise ValueError(f"Found no {n_regimes} regimes of this shape {separation} apart. Lower separation.")
    inputs = rng.uniform(-1, 1, (check_count("n_samples", n_samples), n_inputs))
    labels, switching = _schedule(n_samples, n_regimes, weights, dwell, rng)
    offsets = maps[..., -1] if intercept else None
    return Scenario(
        maps[..., :n_inputs], inputs, labels, intercept=offsets, noise_ratio=noise_ratio, switching=switching
    )


def _schedule(
    n_samples: int, n_regimes: int, weights: Any, dwell: int | None, rng: np.random.Generator
) -> tuple[Ints, MarkovSwitching | None]:
    if dwell is not None:
        if weights is not None:
            raise ValueError("With dwell the regimes take equal turns. Pass weights or dwell, not both.")
        stay, leave = np.eye(n_regimes), 1 / check_count("dwell", dwell)
        chain = MarkovSwitching((1 - leave) * stay + leave * np.roll(stay, 1, axis=1))
        return np.arange(n_samples) // dwell % n_regimes, chain
    shares = np.full(n_regimes, 1 / n_regimes) if weights is None else weights
    shares = check_probabilities("weights", shares, 1, "(K,)")
    if len(shares) != n_regimes:
        raise ValueError(f"weights has {len(shares)} entries for {n_regimes} regimes.")
    return rng.permutation(np.searchsorted(shares.cumsum()[:-1], (np.arange(n_samples) + 0.5) / n_samples)), None
