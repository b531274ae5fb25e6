"""PiecewiseRegression's fit, and what it stores of that."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jlm._checks import (
    Floats,
    Ints,
    check_count,
    check_n_regimes,
)
from jlm._tensors import to_numpy
from jlm._text import Table
from jlm.estimators._piece_options import orders_of, problem_of
from jlm.estimators._regression import JumpRegression
from jlm.estimators._results import lead_of_more_regimes
from jlm.models import JumpLinearModel, Noise
from jlm.pieces import Optimum, Pieces, Problem, Uncertainty, as_estimate, best_pieces, equations, neighbours
from jlm.uncertainty import StandardErrors, errors_of_maps


def _mixture_labels(problem: Problem, n_regimes: int, rng: np.random.Generator) -> list[Ints]:
    """For regions, of which cuts find only slabs: the labels of regimes that have a Gaussian for their inputs each."""
    if problem.split_on is not None:
        return []
    n_inputs, intercept = problem.data.n_inputs, problem.data.intercept
    X, Y = problem.x.T, problem.z[n_inputs:-1].T / np.sqrt(problem.shape[n_inputs:])
    options: Any = {"fit_intercept": intercept, "noise_ratio": problem.shape[:n_inputs], "input_model": "per_regime"}
    with suppress(ValueError):  # It finds no fit.
        mixture = JumpRegression(n_regimes, assume="paper", tol=1e-4, verbose=False, **options)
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
    orders, max_iter = orders_of(est, problem, n_regimes), check_count("max_iter", est.max_iter)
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

    def statistic(self) -> float:
        return lead_of_more_regimes([own.score for own in self.candidates.values()]) if self.candidates else np.nan

    def estimates(self) -> dict[str, Any]:
        model, (X, Y, error_cov) = self.model, self.fitted_to
        is_exact = not self.problem.has_noisy_inputs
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
