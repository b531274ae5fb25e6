"""Drawing noise and regimes from a model's parts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jlm._checks import Floats, Ints, check_error_cov, check_groups
from jlm._tensors import CPU, to_numpy, to_tensor
from jlm.data import Samples
from jlm.models._regimes import apply_regimes
from jlm.models._tails import StudentTails
from jlm.models.inputs import GaussianInputs, Inputs, MixtureInputs, covariance_root
from jlm.models.switching import BorderSwitching, Switching


def draw_noise(
    roots: Floats, tails: StudentTails | None, error_cov: Any, n_rows: int, rng: np.random.Generator
) -> tuple[Callable[[Ints | None], Floats], Floats]:
    """One draw of the (N, P) noise as a function of the labels, and its typical (P,) variances.

    `roots` (K or 1, P, P) are those of the regimes' covariances.
    """
    n_columns, variances = roots.shape[1], np.square(roots[0]).sum(1)
    draws, errors = rng.standard_normal((n_rows, n_columns)), np.zeros((1, n_columns))
    if error_cov is not None:
        cov = check_error_cov(error_cov, n_rows, n_columns)
        errors = (covariance_root(cov) @ rng.standard_normal((n_rows, n_columns, 1)))[..., 0]
        variances = variances + np.diag(np.median(cov, 0))
    factor = 1.0 if tails is None else tails._sample(n_rows, rng)

    def noise_in(labels: Ints | None) -> Floats:
        regimes = np.zeros(n_rows, dtype=np.int64) if labels is None else labels % len(roots)
        return (apply_regimes(roots, None, draws, regimes) + errors) * factor

    return noise_in, variances


def draw_labels(law: Switching, table: Floats | None, uniform: Floats, first: np.ndarray, groups: Any) -> Ints:
    """From the switching law, and from the (N, K) log-likelihoods that given true inputs have in the regimes."""
    if groups is not None:
        groups = check_groups(groups, len(uniform))
        uniform = uniform[groups]
    if table is None:
        return law._sample(uniform, first)
    rows = Samples.from_arrays(table[None, :, :0], table[None, :, :0], first, groups=groups)
    return to_numpy(law._law(CPU).draw(to_tensor(table.T)[None], rows, to_tensor(uniform))[0])


def draw_within_borders(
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
