"""Standard errors, confidence intervals and the summary of a JumpRegression."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from jlm._checks import Floats, Seed, as_generator, check_count, check_data, check_fraction, check_option
from jlm._tensors import to_numpy, to_tensor
from jlm.estimators._base import JumpEstimator
from jlm.estimators._options import budget_of, resolve
from jlm.estimators._review import warn
from jlm.estimators._summary import format_summary
from jlm.initializers._problem import Problem
from jlm.models._laws import Gate
from jlm.refinement._bootstrap import refits, replicate
from jlm.refinement._information import Covariance, estimate_covariance, information, reported, sample_covariance
from jlm.refinement._sharing import without_sharing
from jlm.refinement._structure import Structure


@dataclass(frozen=True, eq=False)
class StandardErrors:
    """Deviations of the estimates. One that the data do not identify is inf, and named in `unidentified`."""

    coef: Floats  # (K, Ny, Nd)
    intercept: Floats  # (K, Ny), zeros if none were fitted
    input_var: Floats  # (1 or K, Nd)
    output_var: Floats  # (1 or K, Ny)
    switching: Floats | None  # of the weights (K,) or the transitions (K, K); None for a gate
    coef_cov: Floats  # (K·Ny·Nd, K·Ny·Nd), for `coef_.ravel()`
    coef_bias: Floats  # from sharing the input distribution; zeros unless the regimes' inputs plainly differ
    intercept_bias: Floats
    method: str
    unidentified: tuple[str, ...]

    def _intervals(self, est: JumpEstimator, level: float) -> "Intervals":
        ends = ndtri((1 + level) / 2) * np.array([-1.0, 1.0])
        pairs = ((est.coef_ - self.coef_bias, self.coef), (est.intercept_ - self.intercept_bias, self.intercept))
        coef, intercept = (center[..., None] + error[..., None] * ends for center, error in pairs)
        return Intervals(coef, intercept, level)


@dataclass(frozen=True, eq=False)
class Intervals:
    """Confidence intervals; the last axis holds the lower and the upper end."""

    coef: Floats  # (K, Ny, Nd, 2)
    intercept: Floats  # (K, Ny, 2)
    level: float


def model_vector(est: Any, X: Floats, Y: Floats, **given: Any) -> tuple[Structure, Problem, Tensor]:
    """A fitted JumpRegression's model, as the engine sees it on these data."""
    est.model_._check_width("Y", Y, est.model_.n_outputs)
    structure, problem = resolve(est, est.n_regimes_, X[None], Y[None], **given)
    parameters = problem.standardised(est.model_._parameters(problem.scale.device))
    if isinstance(parameters.law, Gate):
        structure = replace(structure, gate=parameters.law.basis)
    if parameters.background is not None:
        problem = replace(problem, background=torch.stack(parameters.background[1:], 1))
    return structure, problem, structure.encode(parameters, problem)


class UncertainEstimator(JumpEstimator):
    method: str
    verbose: bool | str
    random_state: Seed

    def standard_errors(
        self,
        X: Any,
        Y: Any,
        method: str = "observed",
        *,
        n_bootstrap: int = 200,
        random_state: Seed = None,
        labels: Any = None,
        sample_weight: Any = None,
        lengths: Any = None,
    ) -> StandardErrors:
        """Standard errors that count the uncertainty of the labels. Pass the data that were fitted.

        `method` is "observed" (the inverse of the mixture's observed information), "sandwich" (which also holds
        when the noise is not as modelled), or "bootstrap" (rows resampled, or under Markov switching sequences
        simulated). `labels`, `sample_weight` and `lengths` are those that `fit` was given.
        """
        check_option("method", method, ("observed", "sandwich", "bootstrap"))
        self._checked(X, Y, lengths)
        if self.method == "hard":
            raise ValueError(
                'Hard labels are biased, so standard errors about them would mislead. Fit with method="em", or '
                "take the labels as true with joint_ml."
            )
        given = {"labels": labels, "sample_weight": sample_weight, "lengths": lengths}
        omitted = (name for name in self.fitted_with_ if given[name] is None)
        warn(
            f"The fit was given {name} and this call was not, so the errors are not the fit's. Pass it."
            for name in omitted
        )
        with torch.inference_mode(False):
            fitted = model_vector(self, *check_data(X, Y, self._allows_nan), **given)
            if method == "bootstrap":
                rng = as_generator(self.random_state if random_state is None else random_state)
                found = self._bootstrap(*fitted, check_count("n_bootstrap", n_bootstrap, 2), rng)
            else:
                curvature, scores = information(*fitted)
                found = estimate_covariance(*fitted, curvature, scores if method == "sandwich" else None)
            vectors = fitted[2], without_sharing(*fitted, budget_of(self))
            ours, theirs = (reported(*fitted[:2], vector) for vector in vectors)
        bias = {f"{name}_bias": to_numpy(ours[name] - theirs[name])[0] for name in ("coef", "intercept")}
        return _standard_errors(found, bias, method)

    def _bootstrap(
        self,
        structure: Structure,
        problem: Problem,
        vector: Tensor,
        n_replicates: int,
        rng: np.random.Generator,
    ) -> Covariance:
        vectors = replicate(
            problem, n_replicates, refits(structure, problem, vector, budget_of(self)), rng, self.verbose
        )
        found = sample_covariance(structure, problem, to_tensor(vectors, vector.device))
        if not structure.is_small:
            return found
        # Replicates stay near their start along a flat direction, so only the curvature can reveal one.
        curvature = information(structure, problem, vector)[0]
        return found._replace(unidentified=estimate_covariance(structure, problem, vector, curvature).unidentified)

    def confidence_intervals(self, X: Any, Y: Any, level: float = 0.95, **options: Any) -> Intervals:
        """Normal intervals for Θ and the intercepts, less their estimated bias. `options` go to `standard_errors`."""
        level = check_fraction("level", level)
        return self.standard_errors(X, Y, **options)._intervals(self, level)

    def summary(self, X: Any, Y: Any, level: float = 0.95, **options: Any) -> str:
        """The fit as readable text, with standard errors and intervals. `options` go to `standard_errors`."""
        check_fraction("level", level)
        errors = None if self.method == "hard" else self.standard_errors(X, Y, **options)
        given = {name: options.get(name) for name in ("sample_weight", "lengths")}
        return format_summary(self, X, Y, errors, level, given, options.get("labels") is not None)


def _standard_errors(found: Covariance, bias: dict[str, Floats], method: str) -> StandardErrors:
    errors = found.deviations()
    names = tuple(f"{name}{index.tolist()}" for name, error in errors.items() for index in np.argwhere(np.isinf(error)))
    if names:
        shown = ", ".join(names[:6]) + (", ..." if len(names) > 6 else "")
        warn([f"The data do not identify {shown}, so their standard errors are inf. Fit a simpler model."])
    size, switching = errors["coef"].size, errors.pop("switching", None)
    cov = to_numpy(found.cov.masked_fill(found.unidentified | found.unidentified[:, None], torch.inf)[:size, :size])
    return StandardErrors(**errors, **bias, switching=switching, coef_cov=cov, method=method, unidentified=names)
