"""Drawing rows from a model's parts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jlm._checks import Floats, Ints, check_groups, check_labels, sequence_starts
from jlm._tensors import CPU, to_numpy, to_tensor
from jlm.data import Samples
from jlm.models._options import Trait, check_combination
from jlm.models._regimes import apply_regimes
from jlm.models._tails import StudentTails
from jlm.models.inputs import GaussianInputs, Inputs, MixtureInputs, covariance_root
from jlm.models.switching import BorderSwitching, Switching


def _draw_noise(
    roots: Floats, tails: StudentTails | None, cov: Floats | None, n_rows: int, rng: np.random.Generator
) -> tuple[Callable[[Ints | None, Floats], Floats], Floats]:
    """One draw of the (N, P) noise as a function of the labels and of factors on it, and its typical (P,) variances.

    `roots` (K or 1, P, P) are those of the regimes' covariances, and `cov` (N, P, P) the rows' own.
    """
    n_columns, variances = roots.shape[1], np.square(roots[0]).sum(1)
    draws, errors = rng.standard_normal((n_rows, n_columns)), np.zeros((1, n_columns))
    if cov is not None:
        errors = (covariance_root(cov) @ rng.standard_normal((n_rows, n_columns, 1)))[..., 0]
        variances = variances + np.diag(np.median(cov, 0))
    factor = 1.0 if tails is None else tails._sample(n_rows, rng)

    def noise_in(labels: Ints | None, growth: Floats) -> Floats:
        regimes = np.zeros(n_rows, dtype=np.int64) if labels is None else labels % len(roots)
        return (apply_regimes(roots, None, draws, regimes) * growth + errors) * factor

    return noise_in, variances


def _draw_labels(law: Switching, table: Floats | None, uniform: Floats, first: np.ndarray, groups: Any) -> Ints:
    """From the switching law, and from the (N, K) log-likelihoods that given true inputs have in the regimes."""
    if groups is not None:
        groups = check_groups(groups, len(uniform))
        uniform = uniform[groups]
    if table is None:
        return law._sample(uniform, first)
    rows = Samples.from_arrays(table[None, :, :0], table[None, :, :0], first, groups=groups)
    return to_numpy(law._law(CPU).draw(to_tensor(table.T)[None], rows, to_tensor(uniform))[0])


def _draw_within_borders(
    law: BorderSwitching,
    density: Inputs,
    inputs: Floats | None,
    labels: Ints | None,
    n_rows: int,
    rng: np.random.Generator,
) -> tuple[Floats, Ints]:
    """True inputs and their labels, of which those that are given are kept."""
    if inputs is None and labels is not None:
        raise ValueError("Under borders the true inputs decide the labels. Pass inputs too, or neither.")
    inputs = density._sample(n_rows, None, rng) if inputs is None else inputs
    return inputs, law.regimes(inputs) if labels is None else labels


def draw_rows(
    model: Any,
    n_rows: int,
    rng: np.random.Generator,
    inputs: Floats | None,
    labels: Any,
    lengths: Any,
    errors: Floats | None,
    groups: Any,
) -> tuple[Floats, Floats, Floats, Ints]:
    """X, Y, the true inputs and the labels, from a real `JumpLinearModel`. Those that are given are kept."""
    family, law, density, n_inputs = model._family, model.switching, model.input_model, model.n_inputs
    if inputs is not None and labels is None and Trait.REGIME_INPUTS in family.inputs.traits():
        raise ValueError("With one input distribution per regime, given inputs need their labels too.")
    uniform, first = rng.random(n_rows), sequence_starts(lengths if labels is None else None, n_rows)
    check_combination(family.parts, {Trait.GROUPS: groups is not None})
    if labels is not None:
        labels = check_labels(labels, n_rows, model.n_regimes)
    if isinstance(law, BorderSwitching):
        inputs, labels = _draw_within_borders(law, density, inputs, labels, n_rows, rng)
    elif labels is None and not family.switching.conditions_on_inputs:
        labels = _draw_labels(law, None if inputs is None else density._log_likelihoods(inputs), uniform, first, groups)
    true = density._sample(n_rows, labels, rng) if inputs is None else inputs
    roots, factors = model.noise._coefficient_roots(*model._dims[1:], model.n_regimes), model.noise._deviation_factors
    noise_in, variances = _draw_noise(roots, model.tails, errors, n_rows, rng)
    X = true + noise_in(labels, factors(true, np.zeros((n_rows, model.n_outputs))))[:, :n_inputs]
    if labels is None:  # A gate, under which the regimes share their input noise.
        labels = law._sample(uniform, first, X)
        if inputs is None and variances[:n_inputs].any() and family.inputs.locates_regimes:
            model.noise._check_constant()
        if inputs is None:
            true = density._given_measurements(true, X, variances[:n_inputs], labels, rng)
    outputs = apply_regimes(model.coef, model.intercept, true, labels)
    z = np.hstack([X, outputs + noise_in(labels, factors(true, outputs))[:, n_inputs:]])
    if model.outliers is not None:
        labels = model.outliers._contaminate(z, labels, rng)
    return z[:, :n_inputs].copy(), z[:, n_inputs:].copy(), true, labels


def regime_rule(law: Switching, inputs: Inputs) -> Callable[[Floats, Floats | None], Floats]:
    """From a step's (1, Nd) inputs and the (1, K) probabilities of the step before, if any, to its own."""
    if isinstance(law, BorderSwitching) or law._law(CPU).conditions_on_inputs:
        return lambda row, _: law._given_inputs(row)
    if isinstance(inputs, GaussianInputs) and inputs.per_regime and inputs.mean.size:
        inputs = MixtureInputs(np.eye(law.n_regimes) / law.n_regimes, inputs.mean, inputs.cov)
    start, transition, inputs = law._start()[None], law._transition_matrix(), inputs._for_new_inputs()

    def rule(row: Floats, previous: Floats | None) -> Floats:
        odds, table = start if previous is None else previous @ transition, inputs._log_likelihoods(row)
        odds = odds if table is None else odds * np.exp(table)
        return odds / odds.sum()

    return rule
