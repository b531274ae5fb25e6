"""PiecewiseRegression: the true input decides the regime."""

from copy import deepcopy
from typing import Any, Self

import numpy as np
import torch

from jlm._checks import Floats, Generators, Ints, Seed, check_fraction
from jlm._text import Report
from jlm.estimators._base import EstimatorWithErrors
from jlm.estimators._piece_fits import PieceFit, fit_pieces, piece_errors
from jlm.estimators._piece_options import problem_of
from jlm.estimators._piece_review import warn_of_pieces
from jlm.estimators._piece_summary import format_pieces
from jlm.models import Noise
from jlm.pieces import Uncertainty
from jlm.uncertainty import StandardErrors


class PiecewiseRegression(EstimatorWithErrors):
    """A piecewise linear model with errors in variables: each regime owns a region of the true inputs.

    Parameters
    ----------
    n_regimes : the number of pieces, or "auto" for the best score from 1 to `max_regimes`.
    border : "threshold" for intervals of one input, "linear" for polyhedra, or "quadratic".
    split_on : the input that has the thresholds, by position or name.
    continuous : join the pieces at their thresholds. The other inputs then have one coefficient for all pieces.
    noise : "shared", "per_regime", or a known `Noise`. With `error_cov` it is the outputs' intrinsic scatter, and
        may be "none".
    fit_intercept, noise_ratio, shared_coef, coef_pattern, max_regimes : as in `JumpRegression`. Use noise_ratio=0 for
        exact inputs, such as time.
    max_iter : the most turns of the last climb.
    random_state : seeds one of the starts for regions. Nothing else is random.

    Attributes
    ----------
    Those of every estimator (see `JumpEstimator`). Pieces between thresholds are numbered from the left. Besides:
    thresholds_ : (K - 1,) ascending, for border="threshold". An input that equals one lies in the lower piece.
    borders_ : (B, F) for the other borders: the coefficients of 1, of the inputs, and of their products d_i d_j for
        i ≤ j if they are quadratic. The sum is 0 on the border, and positive on the side of its second regime.
    border_regimes_ : (B, 2) the regimes that each border or threshold parts.
    converged_, n_iter_ : whether the last climb settled, and its turns.
    selection_ : with n_regimes="auto", a table of each K's score less the best.
    """

    thresholds_: Floats
    borders_: Floats
    border_regimes_: Ints
    converged_: bool
    n_iter_: int

    def __init__(
        self,
        n_regimes: int | str = 2,
        border: str = "threshold",
        split_on: int | str = 0,
        continuous: bool = False,
        *,
        fit_intercept: bool = True,
        noise_ratio: Any = 1.0,
        noise: str | Noise = "shared",
        shared_coef: Any = None,
        coef_pattern: Any = None,
        max_regimes: int = 6,
        max_iter: int = 500,
        random_state: Seed = 0,
    ) -> None:
        self.n_regimes = n_regimes
        self.border = border
        self.split_on = split_on
        self.continuous = continuous
        self.fit_intercept = fit_intercept
        self.noise_ratio = noise_ratio
        self.noise = noise
        self.shared_coef = shared_coef
        self.coef_pattern = coef_pattern
        self.max_regimes = max_regimes
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(self, X: Any, Y: Any, error_cov: Any = None) -> Self:
        """Fit to measured inputs X (N, Nd) and outputs Y (N, Ny) or (N,).

        `error_cov` holds the known errors of [x; y], as (N, P) variances or (N, P, P) covariances.
        """
        return self._fit(X, Y, error_cov=error_cov)

    def standard_errors(self, X: Any, Y: Any, *, error_cov: Any = None) -> StandardErrors:
        """They count the uncertainty of the borders. Pass the data that were fitted."""
        return piece_errors(self._uncertainty(X, Y, error_cov))

    def threshold_intervals(self, X: Any, Y: Any, level: float = 0.95, *, error_cov: Any = None) -> Floats:
        """(K - 1, 2) the ends of each threshold's interval. Pass the data that were fitted.

        A threshold that the data do not determine gets the input's whole range.
        """
        level, found = check_fraction("level", level), self._uncertainty(X, Y, error_cov)
        if found.problem.split_on is None:
            raise ValueError("This fit has regions, and no thresholds. Use border_intervals.")
        return found.threshold_intervals(level)

    def border_intervals(self, X: Any, Y: Any, level: float = 0.95, *, error_cov: Any = None) -> Floats:
        """(B, F, 2) around `borders_`, and infinite for a border that the data do not determine.

        Each border has one coefficient of ±1, which fixes its scale and has no doubt.
        """
        level, found = check_fraction("level", level), self._uncertainty(X, Y, error_cov)
        if found.problem.split_on is not None:
            raise ValueError("This fit has thresholds. Use threshold_intervals.")
        return found.border_intervals(level)

    def summary(self, X: Any, Y: Any, level: float = 0.95, *, error_cov: Any = None) -> str:
        """The borders and the pieces as readable text, with their intervals."""
        level, found = check_fraction("level", level), self._uncertainty(X, Y, error_cov)
        fit = self.log_likelihood(X, Y, conditional=True, error_cov=error_cov)
        return Report(format_pieces(self._as_fitted(), found, piece_errors(found), level, fit))

    def aic(self, X: Any, Y: Any, *, error_cov: Any = None) -> float:  # type: ignore[override]
        """-2 log p(Y | X) + 2 p, where p counts the borders too. Lower is better."""
        return -2 * self.log_likelihood(X, Y, conditional=True, error_cov=error_cov) + 2 * self.n_parameters_

    def bic(self, X: Any, Y: Any, *, error_cov: Any = None) -> float:  # type: ignore[override]
        """-2 log p(Y | X) + p log N. Lower is better."""
        return self.aic(X, Y, error_cov=error_cov) + self.n_parameters_ * (float(np.log(len(Y))) - 2)

    icl = bic  # type: ignore[assignment]  # The true input leaves no doubt of the label.

    def _uncertainty(self, X: Any, Y: Any, error_cov: Any) -> Uncertainty:
        x, y, _ = self._checked(X, Y, None, error_cov)
        if y is None or len(y) != len(self.labels_):
            raise ValueError(f"This needs the {len(self.labels_)} rows that were fitted. Pass their X and Y.")
        if error_cov is not None and "error_cov" not in self.fitted_with_:
            raise ValueError("The fit was given no error_cov. Leave it out here too, or fit again with it.")
        est, names = self._as_fitted(), getattr(self, "feature_names_in_", None)
        problem = problem_of(est, None if hasattr(self, "selection_") else self.n_regimes_, x, y, error_cov, names)
        return Uncertainty(*problem.with_model(self.model_))

    def _keep_options(self) -> None:
        options = self.get_params()
        self._fitted_options = deepcopy({name: options[name] for name in options if name != "random_state"})

    def _solve(self, X: Floats, Y: Floats, rngs: Generators, **given: Any) -> list[PieceFit]:
        with torch.inference_mode(False), torch.no_grad():
            return [
                fit_pieces(self, X[b], Y[b], rngs[b], given.get("error_cov"), given.get("names")) for b in range(len(X))
            ]

    def _review(self, result: PieceFit) -> None:
        with torch.inference_mode(False), torch.no_grad():
            warn_of_pieces(self, result)
