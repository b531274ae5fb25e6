"""Tables drawn at random, as untidy as real ones. Each comes with the options that describe it."""

from typing import NamedTuple

import numpy as np

import jlm

KINDS = ("plain", "unequal", "correlated", "heavy", "growing", "outliers")


class DrawnTable(NamedTuple):
    name: str
    X: np.ndarray
    Y: np.ndarray
    options: dict  # the true ones, apart from K
    coef: np.ndarray  # (K, Ny, Nd)
    tolerance: np.ndarray  # (K, Ny, Nd) a slope is right if its error is below this
    has_noisy_inputs: bool


def _kinds(seed, rng):
    """Any six seeds in a row have every kind of noise, and a third of the tables have a second kind."""
    kinds = {KINDS[seed % 6]}
    if rng.random() < 1 / 3:
        kinds.add(KINDS[rng.integers(1, 6)])
    return sorted(kinds - {"plain"})


def _true_inputs(n_rows, n_inputs, rng):
    """Each has a deviation of about 1."""
    size = n_rows, n_inputs
    shapes = [rng.normal(size=size), rng.uniform(-1.73, 1.73, size), (rng.gamma(4, size=size) - 4) / 2]
    return shapes[rng.integers(3)]


def _labels(inputs, n_regimes, by_input, rng):
    shares = rng.dirichlet(np.full(n_regimes, 10.0))
    position = inputs[:, 0] + 0.5 * rng.normal(size=len(inputs)) if by_input else rng.random(len(inputs))
    return np.searchsorted(np.quantile(position, shares.cumsum()[:-1]), position)


def _output_noise(kinds, signal, labels, level, power, rng):
    """The noise of the outputs, its deviation in each cell, the factor on each row's noise, and the options."""
    (n_rows, n_outputs), options = signal.shape, {}
    deviation, factor, white = np.full(signal.shape, level), np.ones((n_rows, 1)), rng.normal(size=signal.shape)
    if "correlated" in kinds:
        correlation = rng.uniform(0.5, 0.9)
        white = (1 - correlation) ** 0.5 * white + correlation**0.5 * rng.normal(size=(n_rows, 1))
    if "unequal" in kinds and labels.max() > 0:
        factor *= rng.permutation(np.geomspace(1, rng.uniform(2, 4), labels.max() + 1))[labels, None] / 2
        options["noise"] = "per_regime_full" if n_outputs > 1 else "per_regime"
    elif n_outputs > 1:
        options["noise"] = "full"  # The outputs have units of their own.
        deviation *= np.geomspace(1, 0.3, n_outputs) if "unequal" in kinds else 1
    if "heavy" in kinds:
        dof = rng.uniform(2.5, 5)
        factor *= np.sqrt((dof - 1) / rng.chisquare(dof, (n_rows, 1)))
        options["tails"] = "student"
    if "growing" in kinds:
        deviation *= (signal / np.median(signal, 0)) ** power
        options["noise_power"] = "auto"
    return white * deviation * factor, deviation, factor, options


def _tolerance(inputs, labels, coef, residual_deviation):
    """A tenth of the slope, and four standard errors of least squares with known labels."""
    tolerance = 0.1 * np.abs(coef)
    for k in range(len(coef)):
        own = labels == k
        precision = np.linalg.inv(np.atleast_2d(np.cov(inputs[own].T))).diagonal() / own.sum()
        tolerance[k] += 4 * np.sqrt(np.outer(np.square(residual_deviation[own]).mean(0), precision))
    return tolerance


def draw_table(seed):
    rng = np.random.default_rng([30, seed])
    kinds = _kinds(seed, rng)
    n_rows = int(15 * (5_000 / 15) ** rng.random())
    n_inputs = 1 if n_rows < 40 else rng.choice([1, 2, 3], p=[0.6, 0.25, 0.15])
    n_regimes = rng.integers(1, 1 + np.clip(n_rows // (6 * (n_inputs + 1)), 1, 3))
    needs_outputs = "correlated" in kinds or ("unequal" in kinds and n_regimes == 1)
    n_outputs = rng.choice([2, 2, 3]) if needs_outputs else rng.choice([1, 1, 1, 2])
    is_noisy, by_input, is_centred, has_units = rng.random(4) < [0.5, 0.25, 0.25, 0.7]

    inputs = _true_inputs(n_rows, n_inputs, rng)
    labels = _labels(inputs, n_regimes, by_input, rng)
    system = jlm.datasets.random_system(
        n_regimes, n_inputs, n_outputs, intercept=True, separation=1.5, random_state=rng
    )
    coef = system.coef
    signal = np.einsum("nia,na->ni", coef[labels], inputs) + system.intercept[labels]
    if "growing" in kinds:  # Positive values, of which the largest are many times the smallest.
        signal += rng.uniform(0.05, 0.3) * np.ptp(signal, axis=0) - signal.min(0)
    elif not is_centred:
        signal += rng.uniform(-30, 30, n_outputs)

    level, power = rng.uniform(0.1, 0.3), rng.uniform(0.7, 1.2) * ("growing" in kinds)
    noise, deviation, factor, options = _output_noise(kinds, signal, labels, level, power, rng)
    inputs += 0 if is_centred else rng.uniform(2, 20, n_inputs)
    x_size, y_size = np.sqrt(np.square(inputs).mean(0)), np.abs(np.median(signal, 0))
    input_level = is_noisy * rng.uniform(0.5, 1) * level
    X = inputs + input_level * np.abs(inputs / x_size) ** power * factor * rng.normal(size=inputs.shape)
    Y = signal + noise
    if "outliers" in kinds:
        gross = rng.choice(n_rows, max(1, round(rng.uniform(0.01, 0.1) * n_rows)), replace=False)
        Y[gross] += rng.choice([-1, 1], Y[gross].shape) * rng.uniform(8, 40, Y[gross].shape) * level
        options["outliers"] = True

    from_inputs = input_level * np.linalg.norm(coef, axis=2)[labels]
    tolerance = _tolerance(inputs, labels, coef, factor * np.hypot(deviation, from_inputs))
    x_unit, y_unit = (10 ** (has_units * rng.uniform(-2, 3, width)) for width in (n_inputs, n_outputs))
    # The variances at true values of 1, in those units.
    input_var = np.square(input_level * x_unit / (x_size * x_unit) ** power)
    output_var = np.square(np.median(deviation, 0) * y_unit / (y_size * y_unit) ** power)
    ratios = input_var / output_var.mean()
    options |= {"fit_intercept": True, "noise_ratio": ratios.tolist()}
    if by_input:
        options["input_model"] = "auto" if is_noisy else "per_regime"

    traits = [*kinds, "noisy inputs" if is_noisy else "exact inputs"] + ["x tells the regime"] * bool(by_input)
    name = f"(K, Nd, Ny) = ({n_regimes}, {n_inputs}, {n_outputs}), {n_rows} rows, {', '.join(traits)}"
    units = y_unit[:, None] / x_unit
    return DrawnTable(name, X * x_unit, Y * y_unit, options, coef * units, tolerance * units, bool(is_noisy))
