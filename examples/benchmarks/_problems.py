"""Problems drawn at random. Each follows the model that its options describe."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

import jlm

SHAPES = ("flat", "gaussian", "skewed", "clustered", "discrete", "drifting", "sinusoidal")
KINDS = ("chance", "steps", "kinks", "cells", "persistent")


class Problem(NamedTuple):
    name: str
    X: np.ndarray
    Y: np.ndarray
    options: dict  # of JumpRegression
    given: dict  # to its fit
    coef: np.ndarray
    labels: np.ndarray  # -1 for a gross error
    bound: float  # the clairvoyant one, summed over Θ


def _inputs(shape, n_rows, n_inputs, rng):
    """(N, Nd), with mean 0 and deviation 1."""
    size, time = (n_rows, n_inputs), np.arange(n_rows)[:, None]
    inputs = {
        "flat": lambda: rng.uniform(size=size),
        "gaussian": lambda: rng.normal(size=size) @ (np.eye(n_inputs) + 0.2 * rng.normal(size=(n_inputs, n_inputs))),
        "skewed": lambda: rng.gamma(rng.uniform(1, 3), size=size),
        "clustered": lambda: (
            rng.choice(rng.normal(size=(rng.integers(3, 8), n_inputs)), n_rows) + rng.normal(0, 0.3, size)
        ),
        "discrete": lambda: rng.integers(rng.integers(3, 9), size=size).astype(float),
        "drifting": lambda: lfilter([1], [1, -rng.uniform(0.8, 0.99)], rng.normal(size=size), axis=0),
        "sinusoidal": lambda: np.sin(2 * np.pi * (time / rng.uniform(15, 150, n_inputs) + rng.random(n_inputs))),
    }[shape]()
    return (inputs - inputs.mean(0)) / inputs.std(0)


def _regimes(kind, inputs, n_regimes, n_outputs, rng):
    """Labels, Θ and the intercepts."""
    (n_rows, n_inputs), shares = inputs.shape, rng.dirichlet(np.full(n_regimes, 8.0))
    system = jlm.datasets.random_system(n_regimes, n_inputs, n_outputs, intercept=True, separation=1, random_state=rng)
    coef, intercept = system.coef.copy(), system.intercept.copy()
    if kind == "chance":
        return rng.choice(n_regimes, n_rows, p=shares), coef, intercept
    if kind == "persistent":
        n_runs = max(2 * n_regimes, int(n_rows / rng.uniform(30, 300)))
        turns = np.concatenate([rng.permutation(n_regimes) for _ in range(n_runs)])[:n_runs]
        ends = rng.dirichlet(np.full(n_runs, 4.0)).cumsum()[:-1] * n_rows
        return turns[np.searchsorted(ends, np.arange(n_rows))], coef, intercept
    if kind == "cells":
        sites = inputs[rng.choice(n_rows, n_regimes, replace=False)]
        return np.square(inputs[:, None] - sites).sum(2).argmin(1), coef, intercept
    direction = rng.normal(size=n_inputs)
    position = inputs @ (direction := direction / np.linalg.norm(direction))
    borders = np.quantile(position, shares.cumsum()[:-1])
    for k, border in enumerate(borders, 1):
        change = rng.choice([-1, 1], n_outputs) * rng.uniform(0.7, 2, n_outputs)
        if kind == "kinks":
            coef[k], intercept[k] = coef[k - 1] + np.outer(change, direction), intercept[k - 1] - change * border
        else:
            coef[k], intercept[k] = coef[0] + 0.2 * coef[k], intercept[k - 1] + change
    return np.searchsorted(borders, position), coef, intercept


def _is_determined(inputs, labels, n_regimes, noise_var):
    """Every regime has rows to spare, and inputs that vary by more than their noise in every direction."""
    groups = [inputs[labels == k] for k in range(n_regimes)]
    if min(map(len, groups)) < max(8 * (inputs.shape[1] + 1), 0.04 * len(inputs)):
        return False
    return min(np.linalg.eigvalsh(np.atleast_2d(np.cov(own.T)))[0] for own in groups) > noise_var


def _scenario(shape, kind, rng):
    """A scenario and its SNR, drawn again until the true labels would determine Θ."""
    while True:
        n_regimes = rng.choice([1, 2, 3, 4, 5], p=[0.08, 0.32, 0.28, 0.18, 0.14])
        n_inputs, n_outputs = rng.choice([1, 2, 3, 4, 5], p=[0.35, 0.25, 0.2, 0.1, 0.1]), rng.choice([1, 1, 2, 3])
        n_rows, snr_db = int(300 * (20_000 / 300) ** rng.random()), rng.uniform(10, 30)
        inputs = _inputs(shape, n_rows, n_inputs, rng)
        labels, coef, intercept = _regimes(kind, inputs, n_regimes, n_outputs, rng)
        has_intercept = kind in ("steps", "kinks") or rng.random() < 0.6 or n_inputs * n_outputs == 1
        scenario = jlm.Scenario(coef, inputs, labels, intercept=intercept if has_intercept else None)
        if _is_determined(inputs, labels, n_regimes, scenario.noise(snr_db).input_var):
            return scenario, snr_db


def draw(seed):
    """Any 35 seeds in a row cross every shape of inputs with every kind of regime. The options are drawn freely."""
    rng, shape, kind = np.random.default_rng([19, seed]), SHAPES[seed % 7], KINDS[seed % 5]
    scenario, snr_db = _scenario(shape, kind, rng)
    (n_regimes, n_outputs, n_inputs), n_rows, labels = scenario.coef.shape, scenario.n_samples, scenario.labels
    options, given = {"n_regimes": n_regimes, "fit_intercept": scenario.intercept is not None}, {}
    level, ratio, tails, scatter = scenario.noise(snr_db).output_var, 1.0, None, np.ones((n_regimes, 1))
    auto, exact, by_regime, student, gross, gaps, bars, gate = rng.random(8) < [0.15, 0.1, 0.1] + [0.06] * 5

    if auto:
        options |= {"n_regimes": "auto", "max_regimes": n_regimes + 1}
    if exact:
        options["noise_ratio"] = ratio = 0.0
    if by_regime:
        options["noise"], scatter = "per_regime", rng.uniform(0.3, 1.3, (n_regimes, 1))
    if student:
        options["tails"], tails, level = "student", jlm.StudentTails(4), level / 2
    if bars and not exact:
        given["error_cov"] = level * rng.uniform(0.2, 1.4, (n_rows, n_inputs + n_outputs))
        ratio, scatter = 0.0, scatter / 2
    if kind == "persistent":
        options["switching"] = "markov"
    elif gate and kind != "chance" and not gaps and not by_regime:
        options |= {"switching": "input", "gate": "linear"}

    noise = jlm.Noise(ratio * level * scatter * np.ones(n_inputs), level * scatter * np.ones(n_outputs))
    model = jlm.JumpLinearModel(scenario.coef, noise, intercept=scenario.intercept, tails=tails)
    data = model.sample(random_state=rng, inputs=scenario.inputs, labels=labels, **given)
    X, Y, bound = data.X, data.Y, jlm.crb.clairvoyant(model, scenario.inputs, labels, **given).coef_var.sum()
    if gross:
        options["outliers"], labels = True, np.where(rng.random(n_rows) < rng.uniform(0.02, 0.15), -1, labels)
        Y[labels < 0] = Y.mean(0) + 3 * Y.std(0) * rng.standard_t(3, Y[labels < 0].shape)
    if gaps:
        options["missing"] = "marginalize"
        X, Y = (np.where(rng.random(side.shape) < 0.04, np.nan, side) for side in (X, Y))
    further = [f"{key}={value}" for key, value in options.items() if key not in ("n_regimes", "fit_intercept")]
    name = f"{shape}, {kind}, (K, Nd, Ny) = ({n_regimes}, {n_inputs}, {n_outputs}), {n_rows} rows, {snr_db:.0f} dB"
    return Problem(", ".join([name, *further, *given]), X, Y, options, given, scenario.coef, labels, bound)


def draw_pieces(seed):
    """Steps, kinks or cells, with the options of PiecewiseRegression. A fifth have exact inputs."""
    rng, shape, kind = np.random.default_rng([22, seed]), SHAPES[seed % 7], KINDS[1 + seed % 3]
    while (drawn := _scenario(shape, kind, rng))[0].n_regimes == 1:
        pass
    (n_regimes, n_outputs, n_inputs), ratio = drawn[0].coef.shape, float(rng.random() > 0.2)
    scenario, snr_db = replace(drawn[0], noise_ratio=ratio), drawn[1]
    data, border = scenario.sample(snr_db, rng), "threshold" if n_inputs == 1 else "linear"
    options = {"n_regimes": n_regimes, "fit_intercept": scenario.intercept is not None, "noise_ratio": ratio}
    bound = jlm.crb.clairvoyant(data.model, data.inputs, data.labels).coef_var.sum()
    name = f"{shape}, {kind}, (K, Nd, Ny) = ({n_regimes}, {n_inputs}, {n_outputs}), {len(data.X)} rows, {snr_db:.0f} dB"
    return Problem(
        name + ", exact" * (not ratio),
        data.X,
        data.Y,
        options | {"border": border},
        {},
        scenario.coef,
        data.labels,
        bound,
    )


def step_or_tent(seed):
    """Two noisy pieces of one input: noise of 0.2 to 0.3, and 400 to 30,000 rows."""
    rng = np.random.default_rng([20, seed])
    n_rows, deviation = int(400 * 75 ** rng.random()), rng.uniform(0.2, 0.3)
    if seed % 2:
        kind, inputs, coef, intercept = "tent", rng.uniform(-1, 1, (n_rows, 1)), [[[1]], [[-1]]], [[0], [0]]
    else:
        kind, inputs, coef, intercept = "step", rng.normal(size=(n_rows, 1)), [[[1]], [[1]]], [[0], [0.8]]
    model, labels = jlm.JumpLinearModel(coef, jlm.Noise(*[deviation**2] * 2), intercept=intercept), inputs[:, 0] > 0
    data = model.sample(random_state=rng, inputs=inputs, labels=labels)
    bound, options = jlm.crb.clairvoyant(model, inputs, labels).coef_var.sum(), {"n_regimes": 2, "fit_intercept": True}
    name = f"{kind}, {n_rows} rows, noise {deviation:.2f}"
    return Problem(name, data.X, data.Y, options, {}, model.coef, data.labels, bound)
