"""The bound on the detection of one more regime. docs/selection.md derives it."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from jlm._checks import Floats, Seed, as_floats, as_generator, check_count, check_fraction
from jlm._tensors import CHUNK, slices, to_numpy
from jlm.crb._quadrature import quadrature
from jlm.data import Samples, standardize
from jlm.models import (
    IndependentSwitching,
    JumpLinearModel,
    Parameters,
    Scenario,
    check_model,
    design_density,
    log_evidence,
)
from jlm.refinement import StoppingRule, maximize, tie_margin
from jlm.search import merges

_NULL_POINTS = 2**13  # for each regime, on which the closest model of one regime fewer is found
_NULL_WEIGHT = 1e6  # rows that they stand for, against which priors count for nothing
_FEWEST_COMPONENTS = 4  # the power rests on the inputs' fourth moments, which fewer would miss
_NULL_STOPPING = StoppingRule(60, 1e-7)
_PLAIN_TRIALS, _PLAIN_RATIO = 32, 25.0  # if so many trials pass the threshold by so many nats, the rest would too


def _closest_null(model: JumpLinearModel, rng: np.random.Generator) -> Parameters:
    """Maximum likelihood with K - 1 regimes on many rows of `model`, which minimises the divergence from it."""
    if model.n_regimes == 2:  # One regime has no order in time.
        model = replace(model, switching=IndependentSwitching(model.switching._start()))
    family, intercept = model._family, model.intercept is not None
    if family.switching.sequential:
        drawn = model.sample(4 * _NULL_POINTS * model.n_regimes, rng)
        X, Y, weight = drawn.X, drawn.Y, None
    else:
        X, Y, weight = quadrature(model, _NULL_POINTS)
        weight = weight * _NULL_WEIGHT
    data = standardize(X[None], Y[None], intercept=intercept, noise_var=model._noise_table()[0], weight=weight)
    data, smaller = data.with_input_resolution(), family.with_regimes(model.n_regimes - 1)
    truth = family.encode(model._parameters().in_standard_units(data), data)
    starts = merges(family, maximize(family, data, truth, np.zeros(1, int), "", _NULL_STOPPING.at_most(1)))
    null = maximize(smaller, data, *starts, "", _NULL_STOPPING).best(tie_margin(data))
    return smaller.parameters(null.vector, data).in_user_units(data)


def _log_ratios(model: JumpLinearModel, null: Parameters, n_rows: int, n_sets: int, rng: np.random.Generator) -> Floats:
    """(n_sets,) of `model` against `null`, on data sets drawn from `model`."""
    drawn = model.sample(n_rows * n_sets, rng, lengths=[n_rows] * n_sets)
    samples = Samples.from_arrays(drawn.X[None], drawn.Y[None], np.arange(len(drawn.X)) % n_rows == 0)
    return to_numpy(log_evidence(model._parameters(), samples) - log_evidence(null, samples)).reshape(n_sets, -1).sum(1)


def _power(log_ratios: Floats, levels: Floats) -> Floats:
    """The test rejects for the largest ratios L. Their chance under the null is the mean of exp(-L) over them."""
    ranked = np.sort(log_ratios)[::-1]
    sizes = np.cumsum(np.exp(-ranked.clip(min=-100.0))) / len(ranked)
    power = np.interp(levels, np.append(0.0, sizes), np.arange(len(ranked) + 1) / len(ranked))
    return np.maximum(power, levels)


def detection(
    scenario: Scenario, snr_db: float, level: Any = 0.05, *, n_trials: int = 4_000, random_state: Seed = 0
) -> Any:
    """The most power that any test of K regimes against K - 1 can have, at the false-alarm rate `level`.

    It is the power of the Neyman-Pearson test of the true model against the closest one with K - 1 regimes. That
    test knows every parameter, but neither the labels nor the true inputs. It is estimated from `n_trials` simulated
    data sets, to about 1 / √n_trials. An array of levels gives an array of powers.
    """
    if not isinstance(scenario, Scenario):
        raise TypeError(f"Pass a Scenario, such as jlm.datasets.siso_jump(), not {type(scenario).__name__}.")
    check_model(scenario.model(snr_db))
    if len(np.unique(scenario.labels)) < max(2, scenario.n_regimes):
        raise ValueError("There is a further regime to detect only in a scenario of two or more, each with rows.")
    levels, n_trials, rng = as_floats("level", level), check_count("n_trials", n_trials), as_generator(random_state)
    for one in levels.ravel().tolist():
        check_fraction("level", one)
    if scenario.switching is not None and not scenario.model(snr_db)._family.switching.sequential:
        # The density of the inputs already says where each regime lives.
        shares = np.bincount(scenario.labels) / scenario.n_samples
        scenario = replace(scenario, switching=IndependentSwitching(shares))
    density = design_density(scenario.inputs, scenario.labels, scenario.n_regimes, _FEWEST_COMPONENTS)
    model, ratios = replace(scenario.model(snr_db), input_model=density), np.array([math.inf])
    if snr_db < math.inf:
        with torch.inference_mode():
            null, n_rows = _closest_null(model, rng), scenario.n_samples

            def simulated(n_sets: int) -> Floats:
                runs = slices(n_sets, n_rows, 2 * CHUNK)
                return np.concatenate([_log_ratios(model, null, n_rows, run.stop - run.start, rng) for run in runs])

            ratios = simulated(min(n_trials, _PLAIN_TRIALS))
            if ratios.min() < _PLAIN_RATIO - np.log(levels.min(initial=1.0)):
                ratios = simulated(n_trials)
    power = _power(ratios, levels)
    return power if levels.ndim else float(power)
