"""The manual's figures for inputs that are not one Gaussian, with default settings but for fit_intercept.

python examples/benchmarks/inputs.py [--quick] [CASE ...]
"""

from itertools import product

import numpy as np
from _trials import each_seed, main, some, study
from scipy.optimize import linear_sum_assignment

import jlm
from jlm.datasets import chessboard, random_system

BOARD = chessboard(random_state=0)
PIECEWISE = ("tent", "saw", "by size", "ring", "3x3 board")


def designs(n_rows=400):
    """By name: a scenario and its SNR. Those with two inputs have four times the rows."""
    rng = np.random.default_rng(0)
    positive, signed = rng.uniform(0, 2, (n_rows, 1)), rng.uniform(-1, 1, (n_rows, 1))
    cloud, square = rng.normal(size=(4 * n_rows, 2)), rng.uniform(-1, 1, (4 * n_rows, 2))
    symbols, close = rng.choice([-1.0, 1.0], (n_rows, 1)), [[[0.7]], [[0.8]]]
    return {
        "tent": (jlm.Scenario([[[1]], [[-1]]], positive, positive[:, 0] > 1, intercept=[[0], [2]]), 20),
        "saw": (jlm.Scenario([[[1]], [[1.5]]], positive, positive[:, 0] > 1, intercept=[[0], [-3]]), 20),
        "by size": (jlm.Scenario(close, signed, np.abs(signed[:, 0]) > 0.5), 25),
        "two symbols": (jlm.Scenario(close, symbols, rng.permutation(n_rows) % 2), 25),
        "ring": (jlm.Scenario(BOARD.coef, cloud, np.hypot(*cloud.T) > 1.18), 12),
        "3x3 board": (jlm.Scenario(BOARD.coef, square, np.floor(1.5 * (square + 1)).sum(1) % 2), 10),
    }


def in_runs(scenario, dwell=25):
    """The same rows, in an order in which each regime lasts about `dwell` of them."""
    labels, place = scenario.labels, np.empty(scenario.n_samples)
    n_turns = scenario.n_samples // dwell // scenario.n_regimes
    for k in range(scenario.n_regimes):
        place[labels == k] = np.arange(np.sum(labels == k)) * n_turns // np.sum(labels == k) + k / scenario.n_regimes
    order = np.argsort(place, kind="stable")
    return jlm.Scenario(scenario.coef, scenario.inputs[order], labels[order], intercept=scenario.intercept)


def regression(scenario, n_regimes=None, **options):
    intercept = scenario.intercept is not None
    return jlm.JumpRegression(
        n_regimes or scenario.n_regimes, assume="paper", fit_intercept=intercept, verbose=False, **options
    )


def rivals(scenario):
    found = {
        "default": regression(scenario),
        "shared": regression(scenario, input_model="shared"),
        "hard": regression(scenario, method="hard"),
    }
    if jlm.check_identifiability(scenario).a4:
        found["SCS"] = jlm.SCS(scenario.n_regimes, "auto", fit_intercept=scenario.intercept is not None)
    return found


def ratios(scenario, snr_db, n_trials):
    """By estimator: the MSE of Θ over the clairvoyant bound, and its standard error."""
    found = study(rivals(scenario), scenario, snr_db, n_trials)
    return dict(
        zip(found["estimator"], np.column_stack([found["mse"], found["mse_se"]]) / found["crb"][0], strict=True)
    )


def as_text(found):
    return ", ".join(f"{name} {ratio:.2f} ± {error:.2f}" for name, (ratio, error) in found.items())


def shapes():
    """MSE of Θ over the clairvoyant bound: 500 trials, or 150 with two inputs"""
    for name, (scenario, snr_db) in some(designs().items()):
        blind = jlm.crb.label_blind(scenario.model(snr_db, input_model="mixture"), scenario.n_samples).coef_var
        known = jlm.crb.clairvoyant(scenario.model(snr_db), scenario.inputs, scenario.labels).coef_var
        found = ratios(scenario, snr_db, 500 if scenario.n_samples == 400 else 150)
        yield f"{name}: {as_text(found)}, blind {blind.sum() / known.sum():.2f}"


def large():
    """The same with many rows, 20 trials"""
    cases = {
        "tent, 20,000 rows": designs(20_000)["tent"][0],
        "Example 2, a million rows": chessboard(10**6, random_state=0),
    }
    for name, scenario in some(cases.items()):
        yield f"{name}, 20 dB: {as_text(ratios(scenario, 20, 20))}"


def generate(seed):
    """A name, a scenario and an SNR. The 30 first seeds cross every shape of inputs with every kind of regime."""
    rng = np.random.default_rng([7, seed])
    shape, kind = list(
        product(("skewed", "heavy-tailed", "discrete", "clustered"), ("independent", "regions", "persistent"))
    )[seed % 12]
    n_regimes, n_inputs, n_outputs = rng.choice([2, 2, 3]), 1 + seed % 5, rng.integers(1, 4)
    size, snr_db = (rng.choice([400, 800]), n_inputs), int(rng.integers(10, 31))
    inputs = {
        "skewed": lambda: rng.gamma(rng.uniform(1, 3), size=size),
        "heavy-tailed": lambda: rng.standard_t(rng.uniform(3, 5), size),
        "discrete": lambda: rng.choice(np.linspace(-1, 1, rng.integers(4, 7)), size),
        "clustered": lambda: (
            rng.choice(rng.normal(size=(rng.integers(3, 7), n_inputs)), size[0]) + rng.normal(0, 0.2, size)
        ),
    }[shape]()
    if kind == "regions":  # Slabs of equal mass across a random direction.
        labels = (inputs @ rng.normal(size=n_inputs)).argsort().argsort() * n_regimes // len(inputs)
    else:
        labels = (
            rng.integers(n_regimes, size=len(inputs))
            if kind == "independent"
            else np.arange(len(inputs)) // 50 % n_regimes
        )
    system = random_system(n_regimes, n_inputs, n_outputs, intercept=bool(rng.integers(2)), random_state=rng)
    name = f"{shape}, {kind}, (K, Nd, Ny) = ({n_regimes}, {n_inputs}, {n_outputs}), {len(inputs)} rows, {snr_db} dB"
    return name, jlm.Scenario(system.coef, inputs, labels, intercept=system.intercept), snr_db


def generated():
    """The default's MSE over the best of SCS, hard labels and input_model="shared": 30 designs, 20 trials each"""
    excess = []
    for name, scenario, snr_db in map(generate, some(range(30))):
        found = ratios(scenario, snr_db, 20)
        excess.append(found["default"][0] / min(ratio for rival, (ratio, _) in found.items() if rival != "default"))
        yield f"{excess[-1]:.2f}  {name}: {as_text(found)}"
    yield f"within 1.2 on {np.sum(np.less_equal(excess, 1.2))} of {len(excess)}; the worst is {max(excess):.2f}"


def piecewise_cases():
    for name, law in product(some(PIECEWISE), some(("independent", "input", "markov"))):
        scenario, snr_db = designs()[name]
        yield f"{name}, {law}", in_runs(scenario) if law == "markov" else scenario, snr_db, law


def coverage():
    """Coverage of 95% intervals by entry of Θ: 200 trials, or 64 with two inputs; a quarter with a gate or chain"""
    for name, scenario, snr_db, law in piecewise_cases():

        def covered(seed, scenario=scenario, snr_db=snr_db, law=law):
            data = scenario.sample(snr_db, seed)
            fit = regression(scenario, switching=law, random_state=seed).fit(data.X, data.Y)
            order = linear_sum_assignment(np.square(scenario.coef[:, None] - fit.coef_).sum((2, 3)))[1]
            ends = fit.confidence_intervals(data.X, data.Y).coef[order]
            return ((ends[..., 0] < scenario.coef) & (scenario.coef < ends[..., 1])).ravel()

        shares = each_seed(
            covered, (200 if scenario.inputs.shape[1] == 1 else 64) // (1 if law == "independent" else 4)
        ).mean(0)
        yield f"{name}: {shares.mean():.1%} (entries {shares.min():.1%} to {shares.max():.1%})"


def order():
    """How often n_regimes="auto" is right: 24 trials, or 8 under a gate or chain; half with two inputs"""
    for name, scenario, snr_db, law in piecewise_cases():
        estimators = {"auto": regression(scenario, "auto", switching=law)}
        found = study(estimators, scenario, snr_db, (24 if law == "independent" else 8) // scenario.inputs.shape[1])
        yield f"{name}: {found['right_n_regimes'][0]:.1%}"


if __name__ == "__main__":
    main(__doc__, [shapes, large, generated, coverage, order])
