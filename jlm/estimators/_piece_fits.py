"""PiecewiseRegression's options resolved, its fit, and what it stores of that."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jlm._checks import (
    Floats,
    Ints,
    check_count,
    check_error_cov,
    check_flag,
    check_n_regimes,
    check_option,
)
from jlm._limits import MAX_INFORMATION_PARAMETERS, MAX_REGIONS, check_limit
from jlm._tensors import to_numpy
from jlm._text import Table
from jlm.data import NoiseRatio, standardize, with_ties
from jlm.estimators._regression import JumpRegression
from jlm.estimators._segment_fits import known_variances
from jlm.models import NOISE_FLOOR, Constraints, JumpLinearModel, Noise, shared_terms
from jlm.pieces import Optimum, Pieces, Problem, Uncertainty, as_estimate, best_pieces, equations, neighbours
from jlm.uncertainty import StandardErrors, errors_of_maps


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


def _orders(est: Any, problem: Problem, n_regimes: int | None) -> range:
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


def _mixture_labels(problem: Problem, n_regimes: int, rng: np.random.Generator) -> list[Ints]:
    """For regions, of which cuts find only slabs: the labels of regimes that have a Gaussian for their inputs each."""
    if problem.split_on is not None:
        return []
    n_inputs, intercept = problem.data.n_inputs, problem.data.intercept
    X, Y = problem.x.T, problem.z[n_inputs:-1].T / np.sqrt(problem.shape[n_inputs:])
    options: Any = {"fit_intercept": intercept, "noise_ratio": problem.shape[:n_inputs], "input_model": "per_regime"}
    with suppress(ValueError):  # It finds no fit.
        mixture = JumpRegression(n_regimes, tol=1e-4, verbose=False, **options)
        return [mixture._solve(X[None], Y[None], [rng])[0].estimates()["labels_"]]
    return []


def _ordered(problem: Problem, found: Optimum) -> Optimum:
    """Regions by ascending Θ[0, 0], unless a pattern numbers them."""
    if problem.split_on is not None or (problem.constraints is not None and problem.constraints.prototype is None):
        return found
    order = np.lexsort(found.pieces.maps.reshape(len(found.pieces.maps), -1).round(10).T[::-1])
    return found._replace(pieces=Pieces(*(each[order] for each in found.pieces)), labels=order.argsort()[found.labels])


def fit_pieces(est: Any, X: Floats, Y: Floats, rng: np.random.Generator, error_cov: Any, names: Any) -> "PieceFit":
    is_chosen = isinstance(est.n_regimes, str) and est.n_regimes == "auto"
    n_regimes = None if is_chosen else check_n_regimes(est.n_regimes)
    problem = problem_of(est, n_regimes, X, Y, error_cov, names)
    orders, max_iter = _orders(est, problem, n_regimes), check_count("max_iter", est.max_iter)
    problem = problem.prepared()
    found = best_pieces(problem, orders, lambda some, k: _mixture_labels(some, k, rng), max_iter)
    best = max(found.values(), key=lambda optimum: optimum.score, default=None)
    if best is None or not np.isfinite(best.score):
        raise ValueError(
            f"No fit of {orders[0]} pieces was found in which each has {problem.min_rows} rows. Fit fewer, or use "
            'n_regimes="auto".'
        )
    best = _ordered(problem, as_estimate(problem, best, max_iter))
    model = problem.model(best.pieces)
    if problem.known_level is not None:
        model = replace(model, noise=est.noise if isinstance(est.noise, Noise) else Noise(0.0, 0.0))
    return PieceFit(problem, best, model, (X, Y, error_cov), found if is_chosen else None)


class PieceFit(NamedTuple):
    problem: Problem
    optimum: Optimum
    model: JumpLinearModel
    fitted_to: tuple[Floats, Floats, Any]
    candidates: dict[int, Optimum] | None  # of a search over K

    @property
    def result(self) -> "PieceFit":
        return self

    def estimates(self) -> dict[str, Any]:
        model, (X, Y, error_cov) = self.model, self.fitted_to
        is_exact = not self.problem.data.has_noisy_inputs
        return {
            "coef_": model.coef.copy(),
            "intercept_": np.zeros(model.coef.shape[:2]) if model.intercept is None else model.intercept.copy(),
            "labels_": model.switching._regimes(X) if self.problem.is_sharp else self.optimum.labels,  # type: ignore[attr-defined]
            "inputs_": X.copy() if is_exact else model.denoise(X, Y, error_cov=error_cov),
            "converged_": bool(self.optimum.converged),
        }

    def _borders(self) -> Iterator[tuple[str, Any]]:
        problem, border = self.problem, self.optimum.pieces.border
        yield "border_regimes_", neighbours(problem, border)
        if problem.split_on is None:
            yield "borders_", equations(problem, border)[0]
        else:
            yield "thresholds_", self.model.switching.thresholds.copy()  # type: ignore[attr-defined]

    def attributes(self) -> dict[str, Any]:
        found = self.estimates() | dict(self._borders())
        if self.candidates is not None:
            scores = np.array([optimum.score for optimum in self.candidates.values()])
            found["selection_"] = Table(n_regimes=np.array(list(self.candidates)), score=scores - scores.max())
        return found | {
            "switch_times_": np.flatnonzero(np.diff(found["labels_"])) + 1,
            "model_": self.model,
            "n_regimes_": self.model.n_regimes,
            "n_parameters_": self.problem.n_parameters(self.model.n_regimes),
            "n_iter_": self.optimum.n_iter,
        }


def piece_errors(found: Uncertainty) -> StandardErrors:
    problem = found.problem
    of_noise = found.level_deviations()[:, None] * problem.shape * to_numpy(problem.data.scale[0]) ** 2
    return errors_of_maps(found.covariance(), of_noise, *found.small_sample)
