"""How often `JumpRegression()` is right without options.

python examples/benchmarks/first_fits.py [--quick] [CASE ...]

Seeds below 50,000 are for development, and those from there on for measuring.
"""

import time
import warnings
from itertools import count, islice

import numpy as np
from _tables import draw_table
from _trials import each, main, some, study, trials
from scipy.optimize import linear_sum_assignment

import jlm

FIRST_SEED = 50_000
TOLD = {"tol": 1e-5, "max_iter": 40}  # enough to tell a right fit, where tails on growing noise would take many minutes


def fitted(X, Y, **options):
    """A fit, whether it warned, and its seconds."""
    with warnings.catch_warnings(record=True, action="always") as said:
        began = time.process_time()
        est = jlm.JumpRegression(**options, random_state=0, verbose=False).fit(X, Y)
    return est, bool(said), time.process_time() - began


def matched(est, table):
    """The fit's regimes in the order of the true ones, or None if K is wrong."""
    if est.n_regimes_ != len(table.coef):
        return None
    errors = np.square((table.coef[:, None] - est.coef_) / table.tolerance[:, None]).sum((2, 3))
    return linear_sum_assignment(errors)[1]


def is_right(est, table):
    order = matched(est, table)
    return order is not None and bool((np.abs(est.coef_[order] - table.coef) < table.tolerance).all())


def coverage(est, table):
    """The share of the true slopes in their 95% intervals, or NaN if K is wrong."""
    if (order := matched(est, table)) is None:
        return np.nan
    low, high = np.moveaxis(est.confidence_intervals(table.X, table.Y).coef[order], -1, 0)
    return np.mean((low <= table.coef) & (table.coef <= high))


def outcome(seed):
    table = draw_table(seed)
    est, warned, seconds = fitted(table.X, table.Y)
    told, _, _ = fitted(table.X, table.Y, n_regimes=len(table.coef), **table.options, assume="paper", **TOLD)
    return is_right(est, table), is_right(told, table), warned, coverage(est, table), table.has_noisy_inputs, seconds


def tables():
    """200 tables, fitted without options and with the true ones and the true K"""
    seeds = range(FIRST_SEED, FIRST_SEED + trials(200))
    right, told, warned, covered, noisy, seconds = each(outcome, seeds).T
    right, told, warned, noisy = (column.astype(bool) for column in (right, told, warned, noisy))
    for place in np.flatnonzero(~right):
        verdict = f"{'warns' if warned[place] else 'silent'}, and is {'right' if told[place] else 'wrong'} when told"
        yield f"{seeds[place]}: {draw_table(seeds[place]).name}: {verdict}"
    yield f"of {len(seeds)}: {right.sum()} are right, and {told.sum()} when told the true options"
    yield f"{np.sum(right & told)} of those {told.sum()} are right without options"
    yield f"{np.sum(~right & ~warned)} are wrong without a warning, and {np.sum(right & warned)} right with one"
    for name, own in (("exact", covered[~noisy]), ("noisy", covered[noisy])):
        if len(own := own[np.isfinite(own)]):
            yield f"95% intervals cover {own.mean():.1%} in {len(own)} tables of {name} inputs whose K is right"
    yield f"a fit takes {np.median(seconds):.1f} s in the median, and {seconds.max():.0f} s at most"


def same_k_elsewhere(seed):
    """Whether K stays in new units, and from a new origin. The latter is NaN where the rows lie near the old one."""
    table, rng = draw_table(seed), np.random.default_rng(seed)
    sides = table.X, table.Y
    n_regimes = fitted(*sides)[0].n_regimes_
    rescaled = [side * 10 ** rng.uniform(-3, 3, side.shape[1]) for side in sides]
    in_new_units = fitted(*rescaled)[0].n_regimes_ == n_regimes
    if (np.abs(table.X.mean(0)) < table.X.std(0)).all():
        return in_new_units, np.nan, "noise_power" in table.options
    moved = [side + side.mean(0) * rng.uniform(0.5, 10, side.shape[1]) for side in sides]
    return in_new_units, fitted(*moved)[0].n_regimes_ == n_regimes, "noise_power" in table.options


def units():
    """80 such tables of up to 500 rows, with every column in new units, and moved further from the origin"""
    small = (seed for seed in count(FIRST_SEED) if len(draw_table(seed).X) <= 500)
    rescaled, moved, grows = each(same_k_elsewhere, list(islice(small, trials(80)))).T
    yield f"K stays in new units in {rescaled.sum():.0f} of {len(rescaled)}"
    for name, own in (("is even", moved[grows == 0]), ("grows from the old origin", moved[grows == 1])):
        yield f"K stays from a new origin in {np.nansum(own):.0f} of {np.isfinite(own).sum()} whose noise {name}"


def papers_model():
    """What choosing the form costs where the paper's model holds"""
    lines, board = jlm.datasets.siso_jump(random_state=1), jlm.datasets.chessboard(random_state=1)
    designs = [("Example 1", lines, 25, 500), ("Example 1", lines, 35, 500), ("Example 2", board, 20, 60)]
    for seed, shape in enumerate([(2, 1, 2), (2, 2, 1), (3, 2, 2), (4, 3, 2)], FIRST_SEED):
        system = jlm.datasets.random_system(*shape, random_state=seed)
        designs.append((f"(K, Nd, Ny) = {shape}", system, 20, 100))
    for name, scenario, snr_db, n_trials in some(designs):
        estimators = {own: jlm.JumpRegression(scenario.n_regimes, assume=own) for own in (None, "paper")}
        default, paper = study({str(own): est for own, est in estimators.items()}, scenario, snr_db, n_trials)["mse"]
        yield f"{name}, {snr_db} dB, K given: the default's MSE is {default / paper:.3f} times that of the paper's form"
    estimators = {"the default": jlm.JumpRegression(), 'assume="paper"': jlm.JumpRegression(assume="paper")}
    for name, share in zip(estimators, study(estimators, lines, 25, 400)["right_n_regimes"], strict=True):
        yield f"Example 1, 25 dB: {name} finds K in {share:.1%}"


def cost():
    """Seconds of processor time for the default and for assume="paper", on the paper's examples"""
    lines, board = jlm.datasets.siso_jump(random_state=1), jlm.datasets.chessboard(trials(1000) * 1000, random_state=1)

    def fit(scenario, n_regimes, snr_db, n_sets):
        sets = [scenario.sample(snr_db, seed) for seed in range(trials(n_sets))]
        return lambda assume: np.median([fitted(own.X, own.Y, n_regimes=n_regimes, assume=assume)[2] for own in sets])

    def of_study(assume):
        began, est = time.process_time(), jlm.JumpRegression(2, assume=assume)
        jlm.compare({"EM": est}, lines, 30, trials(3000), random_state=0, n_jobs=1, verbose=False)
        return time.process_time() - began

    for name, seconds in some(
        [
            ("One fit of Example 1, 30 dB", fit(lines, 2, 30, 30)),
            ("K chosen, 25 dB", fit(lines, "auto", 25, 10)),
            ("3,000 trials by compare", of_study),
            ("Example 2, 1,000,000 rows", fit(board, 2, 20, 1)),
        ]
    ):
        yield f'{name}: {seconds(None):.3g} s, and {seconds("paper"):.3g} s with assume="paper"'


if __name__ == "__main__":
    main(__doc__, [tables, units, papers_model, cost])
