"""PiecewiseRegression's options and data, resolved once into a problem."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from jlm._checks import (
    Floats,
    check_error_cov,
    check_flag,
    check_n_regimes,
    check_option,
)
from jlm._limits import MAX_INFORMATION_PARAMETERS, MAX_REGIONS, check_limit
from jlm._tensors import to_numpy
from jlm.data import NoiseRatio, standardize, with_ties
from jlm.estimators._segment_fits import known_variances
from jlm.models import NOISE_FLOOR, Constraints, shared_terms
from jlm.pieces import Problem


def _split_on(est: Any, n_inputs: int, names: Any) -> int | None:
    if check_option("border", est.border, ("threshold", "linear", "quadratic")) != "threshold":
        if check_flag("continuous", est.continuous):
            raise ValueError(
                'Only pieces between thresholds can be joined. Use border="threshold", or continuous=False.'
            )
        return None
    with suppress(ValueError):
        if np.ndim(est.split_on) == 0 and (found := shared_terms([est.split_on], n_inputs, False, names)):
            return found[0]
    named = "a name if X is a DataFrame" if names is None else f"one of {list(names)}"
    raise ValueError(f"split_on is {est.split_on!r}. Give one input: a position below {n_inputs}, or {named}.")


def _noise(est: Any, X: Floats, n_outputs: int, has_bars: bool, names: Any) -> tuple[NoiseRatio, Floats | None]:
    """Its ratio, and its variances if they are known."""
    ratio = NoiseRatio.from_option(est.noise_ratio, X.shape[1], n_outputs, names=names).for_inputs(X[None])
    if not ratio.outputs:
        raise ValueError("The pieces need outputs with some noise. Give a finite noise_ratio.")
    if not (isinstance(est.noise, str) and est.noise == "none"):
        known = known_variances(est.noise, X.shape[1], n_outputs, *['"none" with error_cov'] * has_bars)
        if has_bars and known is not None and known[: X.shape[1]].any():
            raise ValueError("With error_cov, a known Noise is the scatter of the outputs alone. Give it input_var=0.")
        return NoiseRatio(0.0) if has_bars else ratio, known
    if not has_bars:
        raise ValueError('noise="none" leaves the rows without any error. Pass error_cov, or use noise="shared".')
    return NoiseRatio(0.0), None


def problem_of(est: Any, n_regimes: int | None, X: Floats, Y: Floats, error_cov: Any, names: Any) -> Problem:
    """`n_regimes` is None in a search over K."""
    (n_rows, n_inputs), n_outputs = X.shape, Y.shape[1]
    split_on, intercept = _split_on(est, n_inputs, names), check_flag("fit_intercept", est.fit_intercept)
    joined, shared = check_flag("continuous", est.continuous), shared_terms(est.shared_coef, n_inputs, intercept, names)
    if joined and not intercept:
        raise ValueError(
            "Joined pieces need intercepts. Keep fit_intercept=True; a 0 in coef_pattern puts one through the origin."
        )
    # Pieces meet all along a threshold only if the other inputs have one coefficient in all of them.
    shared += [j for j in range(n_inputs) if joined and j != split_on]
    shape = (n_regimes or check_n_regimes(est.max_regimes), n_outputs, n_inputs + intercept)
    check_limit("The number of coefficients", int(np.prod(shape)), MAX_INFORMATION_PARAMETERS, "Use fewer columns.")
    if split_on is None:
        check_limit("The number of regions", shape[0], MAX_REGIONS, 'Use JumpRegression with switching="input".')
    shared_coef = ["intercept" if j == n_inputs else j for j in shared] or None
    constraints = Constraints.from_options(shape, intercept, shared_coef, est.coef_pattern, None, n_regimes is None)
    ratio, known = _noise(est, X, n_outputs, error_cov is not None, names)
    if n_rows <= shape[2]:
        raise ValueError(
            f"Too few rows: got {n_rows} sample{'s' * (n_rows != 1)} for {shape[2]} coefficients. Add rows."
        )
    data = standardize(
        X[None],
        Y[None],
        intercept=intercept,
        centred=constraints is None or not constraints.binds_last_term,
        noise_ratio=ratio,
        noise_var=known,
        errors=None if error_cov is None else check_error_cov(error_cov, n_rows, n_inputs + n_outputs),
    )
    data = replace(data, samples=replace(data.samples, cached_products=None))
    level = 1.0 if known is not None else NOISE_FLOOR if est.noise == "none" else None
    options = est.border == "quadratic", joined, level is None and est.noise == "per_regime", level, constraints
    return Problem(data if level else with_ties(data), split_on, *options, to_numpy(data.samples.x[0].mean(1)))


def orders_of(est: Any, problem: Problem, n_regimes: int | None) -> range:
    can_differ = problem.own_noise or (
        problem.own_terms[[problem.split_on or 0, -1]].all() if problem.joined else problem.own_terms.any()
    )
    if n_regimes != 1 and not can_differ:
        raise ValueError(
            "The constraints give all pieces the same coefficients, so nothing marks a border. Free the split input "
            'and the intercept; equal numbers in coef_pattern tie across pieces too. Or use noise="per_regime".'
        )
    column = problem.split_on
    n_values = len(np.unique(problem.x[column])) if column is not None else np.unique(problem.x, axis=1).shape[1]
    each, by_rows = problem.min_values, problem.n_rows // problem.min_rows
    if n_regimes is None:
        return range(1, max(1, min(check_n_regimes(est.max_regimes), n_values // each, by_rows)) + 1)
    if n_regimes > max(by_rows, 1):
        raise ValueError(
            f"Too few rows: got {problem.n_rows} samples, and each of {n_regimes} pieces needs {problem.min_rows}. Add "
            "rows, or fit fewer pieces."
        )
    if n_regimes > max(n_values // each, 1):
        where = "X has" if column is None else f"Column {column} of X has"
        raise ValueError(
            f"{where} {n_values} distinct values, and each of {n_regimes} pieces needs {each}. Fit at most "
            f"{max(n_values // each, 1)}{', or split on another input' * (column is not None)}."
        )
    return range(n_regimes, n_regimes + 1)
