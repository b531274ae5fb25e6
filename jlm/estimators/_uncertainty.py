"""Standard errors, confidence intervals and the summary of a JumpRegression."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from jlm._checks import Floats, Seed, as_generator, check_count, check_data, check_fraction, check_option
from jlm._tensors import diagonal, to_numpy, to_tensor
from jlm.estimators._base import JumpEstimator
from jlm.estimators._options import budget_of, resolve
from jlm.estimators._review import warn
from jlm.estimators._summary import format_summary
from jlm.initializers._problem import Problem
from jlm.models._laws import Gate
from jlm.refinement._bootstrap import refits, replicate
from jlm.refinement._information import information, propagate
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
    method: str
    unidentified: tuple[str, ...]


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
    parameters = est.model_._parameters(problem.scale.device).rescaled(
        -problem.center / problem.scale, 1 / problem.scale
    )
    if isinstance(parameters.law, Gate):
        structure = replace(structure, gate=parameters.law.basis)
    if parameters.background is not None:
        problem = replace(problem, background=torch.stack(parameters.background[1:], 1))
    return structure, problem, structure.encode(parameters, problem)


def _reported(structure: Structure, problem: Problem, vector: Tensor) -> dict[str, Tensor]:
    """The quantities that get a standard error, in the user's units, for (M, n) vectors."""
    parameters = structure.parameters(vector, problem).rescaled(problem.center, problem.scale)
    found = {
        "coef": parameters.coef,
        "intercept": 0 * parameters.coef[..., 0]
        if parameters.intercept is None
        else parameters.intercept[..., 0],
        "input_var": parameters.noise_var[..., : structure.n_inputs],
        "output_var": parameters.noise_var[..., structure.n_inputs :],
    }
    return found if structure.gate else found | {"switching": parameters.law.logits.exp()}


def _flat(structure: Structure, problem: Problem, vector: Tensor) -> Tensor:
    return torch.cat([value.flatten(1) for value in _reported(structure, problem, vector).values()], 1)


@torch.enable_grad()
def _jacobian(structure: Structure, problem: Problem, vector: Tensor) -> Tensor:
    copies = vector.expand(_flat(structure, problem, vector).shape[1], -1).clone().requires_grad_()
    (gradient,) = torch.autograd.grad(_flat(structure, problem, copies).trace(), copies)
    return gradient[:, structure.free()]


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
        x, y = check_data(X, Y, self._allows_nan)
        structure, problem, vector = model_vector(
            self, x, y, labels=labels, sample_weight=sample_weight, lengths=lengths
        )
        if method == "bootstrap":
            rng = as_generator(self.random_state if random_state is None else random_state)
            run = refits(structure, problem, vector, budget_of(self))  # type: ignore[arg-type]
            vectors = replicate(problem, check_count("n_bootstrap", n_bootstrap, 2), run, rng, self.verbose)
            cov = _flat(structure, problem, to_tensor(vectors, vector.device)).T.cov()
        # The bootstrap stays near its start along a flat direction, so it needs the curvature's verdict too.
        unidentified = None
        if method != "bootstrap" or structure.is_small:
            curvature, scores = information(structure, problem, vector)
            meat = scores if method == "sandwich" else None
            analytic, unidentified = propagate(curvature, _jacobian(structure, problem, vector), meat)
            cov = cov if method == "bootstrap" else analytic
        return _standard_errors(_reported(structure, problem, vector), cov, unidentified, method)

    def confidence_intervals(self, X: Any, Y: Any, level: float = 0.95, **options: Any) -> Intervals:
        """Normal intervals for Θ and the intercepts. `options` go to `standard_errors`."""
        ends = ndtri((1 + check_fraction("level", level)) / 2) * np.array([-1.0, 1.0])
        errors = self.standard_errors(X, Y, **options)
        pairs = ((self.coef_, errors.coef), (self.intercept_, errors.intercept))
        coef, intercept = (estimate[..., None] + error[..., None] * ends for estimate, error in pairs)
        return Intervals(coef, intercept, level)

    def summary(self, X: Any, Y: Any, level: float = 0.95, **options: Any) -> str:
        """The fit as readable text, with standard errors and intervals. `options` go to `standard_errors`."""
        check_fraction("level", level)
        errors = None if self.method == "hard" else self.standard_errors(X, Y, **options)
        given = {name: options.get(name) for name in ("sample_weight", "lengths")}
        return format_summary(self, X, Y, errors, level, given)


def _standard_errors(
    reported: dict[str, Tensor], cov: Tensor, unidentified: Tensor | None, method: str
) -> StandardErrors:
    deviation = diagonal(cov).clamp(min=0.0).sqrt()
    if unidentified is not None:
        deviation = deviation.masked_fill(unidentified, torch.inf)
        cov = cov.masked_fill(unidentified | unidentified[:, None], torch.inf)
    pieces = deviation.split([value.numel() for value in reported.values()])
    errors = {
        name: to_numpy(piece.view_as(value[0]))
        for (name, value), piece in zip(reported.items(), pieces, strict=True)
    }
    names = tuple(
        f"{name}{index.tolist()}" for name, error in errors.items() for index in np.argwhere(np.isinf(error))
    )
    if names:
        shown = ", ".join(names[:6]) + (", ..." if len(names) > 6 else "")
        warn(
            [
                f"The data do not identify {shown}, so their standard errors are inf. Simplify the model, or fix the noise ratio."
            ]
        )
    size = errors["coef"].size
    switching = errors.pop("switching", None)
    return StandardErrors(
        **errors, switching=switching, coef_cov=to_numpy(cov[:size, :size]), method=method, unidentified=names
    )
