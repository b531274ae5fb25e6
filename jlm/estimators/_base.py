"""What every estimator shares: its fitted attributes, and the methods that delegate to its model."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch
from scipy.special import entr
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from jlm._checks import Floats, Ints, as_columns, as_generator, check_data, check_weights
from jlm._limits import MAX_MOMENTS, check_limit
from jlm._tensors import to_numpy, to_tensor
from jlm.initializers._kmeans import Generators
from jlm.initializers._problem import Problem
from jlm.models import JumpLinearModel
from jlm.models._parameters import Parameters
from jlm.refinement._structure import Structure


@dataclass(frozen=True, eq=False)
class Solution:
    """The fits of B data sets, in standard units, with one structure."""

    structure: Structure
    problem: Problem
    vector: Tensor  # (B, n)
    labels: Tensor  # (B, N)
    inputs: Tensor  # (B, N, Nd), in the user's units
    details: dict[str, Any] = field(default_factory=dict)  # further attributes, B values each
    counts: Tensor | None = None  # (B, K) rows in each regime

    @cached_property
    def parameters(self) -> Parameters:
        """In the user's units."""
        return self.structure.parameters(self.vector, self.problem).rescaled(self.problem.center, self.problem.scale)

    @cached_property
    def estimates(self) -> dict[str, Any]:
        """The attributes that are cheap for a whole batch, B values each."""
        coef, intercept = self.parameters.coef, self.parameters.intercept
        if not self.vector.isfinite().all():
            raise ValueError(
                f"No finite fit of {self.structure.n_regimes} regimes was found. The data are degenerate for "
                "this model: look for repeated rows and exact columns, or fit fewer regimes."
            )
        return {
            "coef_": to_numpy(coef),
            "intercept_": np.zeros(coef.shape[:3]) if intercept is None else to_numpy(intercept[..., 0]),
            "labels_": to_numpy(self.labels),
            "inputs_": to_numpy(self.inputs),
            **self.details,
        }

    def model(self, member: int) -> JumpLinearModel:
        return JumpLinearModel._from_parameters(self.parameters, member)

    def attributes(self, member: int) -> dict[str, Any]:
        found = {name: values[member] for name, values in self.estimates.items()}
        one = slice(member, member + 1)
        return found | {
            "switch_times_": switch_times(found["labels_"]),
            "model_": self.model(member),
            "n_regimes_": self.structure.n_regimes,
            "n_parameters_": self.structure.n_parameters(self.vector[one], self.problem.sets(one)),
        }


Fit = tuple[Solution, int]  # one data set's place in a solution


def switch_times(labels: Ints) -> Ints:
    return np.flatnonzero(labels[1:] != labels[:-1]) + 1


def canonical_order(structure: Structure, vector: Tensor) -> Tensor:
    """(B, K) regimes by ascending Θ[0, 0], ties broken by the further entries and then by the intercept."""
    sides = structure.split(vector)[0].tensor_split([structure.n_inputs], 3)
    keys = to_numpy(torch.cat([side.flatten(2) for side in sides], 2))
    # Rounded in standard units, so that entries which are equal in truth do not order by their rounding error.
    return to_tensor(np.lexsort(np.moveaxis(keys.round(10), 2, 0)[::-1]), vector.device)


def check_size(structure: Structure, n_rows: int) -> None:
    n_regimes, n_terms = structure.n_regimes, structure.n_inputs + structure.intercept
    moments = n_regimes * (structure.n_inputs + structure.n_outputs) ** 2
    check_limit("n_regimes times the squared number of columns", moments, MAX_MOMENTS, "Use fewer of either.")
    if n_rows <= n_regimes * n_terms:
        raise ValueError(
            f"Too few rows: got {n_rows} sample{'s' * (n_rows != 1)}, and {n_regimes} regimes with {n_terms} "
            f"coefficients for each output need more than {n_regimes * n_terms}. Add rows, or fit fewer regimes."
        )


class JumpEstimator(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Base of jlm's estimators.

    Attributes
    ----------
    coef_ : (K, Ny, Nd) Θ. Regimes are in ascending order of Θ[0, 0], unless labels were given.
    intercept_ : (K, Ny), zeros without `fit_intercept`.
    labels_ : (N,) the regime of each row.
    inputs_ : (N, Nd) the estimate of the true inputs D.
    switch_times_ : each n whose label differs from that of n - 1.
    model_ : the fitted `JumpLinearModel`.
    n_regimes_, n_parameters_ : K, and the number of free parameters.
    fitted_with_ : which of "labels", "sample_weight" and "lengths" `fit` was given.
    """

    needs_labels: ClassVar[bool] = False  # `compare` hands the true labels to estimators that set this

    coef_: Floats
    intercept_: Floats
    labels_: Ints
    inputs_: Floats
    switch_times_: Ints
    model_: JumpLinearModel
    n_regimes_: int
    n_parameters_: float
    n_features_in_: int
    output_names_: list[str] | None
    fitted_with_: list[str]
    _vector_output: bool

    def _solve(self, X: Floats, Y: Floats, rngs: Generators, **given: Any) -> list[Fit]:
        """Fit each of the data sets X (B, N, Nd), Y (B, N, Ny), leaving this estimator as it is."""
        raise NotImplementedError

    def _review(self, solution: Solution) -> None:
        """Warn of whatever makes a single fit doubtful."""
        raise NotImplementedError

    @property
    def _allows_nan(self) -> bool:
        return False

    def _fit(self, X: Any, Y: Any, **given: Any) -> Self:
        x, y = check_data(X, Y, self._allows_nan)
        with torch.inference_mode():
            (fit,) = self._solve(x[None], y[None], [as_generator(getattr(self, "random_state", 0))], **given)
            attributes = fit[0].attributes(0)
            self._review(fit[0])
        return self._adopt(attributes, X, Y, given)

    def _adopt(self, attributes: dict[str, Any], X: Any, Y: Any, given: dict[str, Any]) -> Self:
        """Take on a finished fit. Nothing is stored earlier, so a fit that fails changes nothing."""
        if hasattr(X, "columns") or hasattr(self, "feature_names_in_"):
            validate_data(self, X, skip_check_array=True)
        for name in [name for name in vars(self) if name.endswith("_") and name != "feature_names_in_"]:
            delattr(self, name)
        names = list(getattr(Y, "columns", [getattr(Y, "name", None)]))
        self.output_names_ = names if all(isinstance(name, str) for name in names) else None
        self.fitted_with_ = [name for name, value in given.items() if value is not None]
        self.n_features_in_ = attributes["coef_"].shape[2]
        self._vector_output = len(Y.shape if hasattr(Y, "shape") else np.asarray(Y).shape) == 1
        self.__dict__.update(attributes)
        return self

    def _checked(self, X: Any, Y: Any, lengths: Any) -> tuple[Floats, Floats | None, dict[str, Any]]:
        """Validated arrays, and the keywords that the model's methods take."""
        check_is_fitted(self)
        x, y = (as_columns("X", X, self._allows_nan), None) if Y is None else check_data(X, Y, self._allows_nan)
        validate_data(self, X if hasattr(X, "columns") else x, skip_check_array=True, reset=False)
        names = list(getattr(Y, "columns", ()))
        if self.output_names_ and names != self.output_names_ and set(names) == set(self.output_names_):
            raise ValueError(f"Y has the columns {names}. Put them in the order of the fit, {self.output_names_}.")
        return x, y, {"lengths": lengths, "device": getattr(self, "device", None)}

    def _like_targets(self, outputs: Floats) -> Floats:
        return outputs[:, 0] if self._vector_output else outputs

    def predict(self, X: Any, *, lengths: Any = None) -> Floats:
        """E[y | x], averaged over the regimes; a vector if Y was one."""
        x, _, where = self._checked(X, None, lengths)
        return self._like_targets(self.model_.predict(x, **where))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² of `predict`, averaged over the outputs. To compare fits of the regimes, use `log_likelihood`."""
        y = check_data(X, y, self._allows_nan)[1]
        predicted = self.predict(X).reshape(len(y), -1)
        weight = np.ones(len(y)) if sample_weight is None else check_weights(sample_weight, len(y))
        columns = zip(self.model_._check_width("Y", y, predicted.shape[1]).T, predicted.T, ~np.isnan(y.T), strict=True)
        return float(np.mean([r2_score(a[seen], b[seen], sample_weight=weight[seen]) for a, b, seen in columns]))

    def log_likelihood(
        self, X: Any, Y: Any, conditional: bool = False, *, sample_weight: Any = None, lengths: Any = None
    ) -> float:
        """The sum over rows of log p(x, y), or log p(Y | X) if `conditional`."""
        x, y, where = self._checked(X, Y, lengths)
        return self.model_.log_likelihood(x, y, conditional, sample_weight=sample_weight, **where)

    def responsibilities(self, X: Any, Y: Any = None, *, lengths: Any = None) -> Floats:
        """(N, K) probabilities of the regimes, smoothed under Markov switching.

        With `outliers=True`, what a row lacks of 1 is its probability of being a gross error.
        """
        x, y, where = self._checked(X, Y, lengths)
        return self.model_.responsibilities(x, y, **where)

    def predict_regimes(self, X: Any, Y: Any = None, *, lengths: Any = None) -> Ints:
        """(N,) likeliest regimes, the Viterbi path under Markov switching; -1 marks a gross error."""
        x, y, where = self._checked(X, Y, lengths)
        return self.model_.predict_regimes(x, y, **where)

    def denoise(self, X: Any, Y: Any, *, return_outputs: bool = False, lengths: Any = None) -> Any:
        """The expected true inputs (N, Nd), or those and the noise-free outputs. Gaps are filled in."""
        x, y, where = self._checked(X, Y, lengths)
        inputs, outputs = self.model_.denoise(x, y, return_outputs=True, **where)
        return (inputs, self._like_targets(outputs)) if return_outputs else inputs

    def aic(self, X: Any, Y: Any, *, sample_weight: Any = None, lengths: Any = None) -> float:
        """-2 log L + 2 p. Lower is better."""
        deviance = -2 * self.log_likelihood(X, Y, sample_weight=sample_weight, lengths=lengths)
        return deviance + 2 * self.n_parameters_

    def bic(self, X: Any, Y: Any, *, sample_weight: Any = None, lengths: Any = None) -> float:
        """-2 log L + p log N. Lower is better."""
        deviance = -2 * self.log_likelihood(X, Y, sample_weight=sample_weight, lengths=lengths)
        n_rows = len(as_columns("X", X, True)) if sample_weight is None else float(np.sum(sample_weight))
        return deviance + self.n_parameters_ * float(np.log(n_rows))

    def icl(self, X: Any, Y: Any, *, sample_weight: Any = None, lengths: Any = None) -> float:
        """BIC plus twice the entropy of the labels, row by row. Lower is better."""
        bic = self.bic(X, Y, sample_weight=sample_weight, lengths=lengths)
        resp = self.responsibilities(X, Y, lengths=lengths)
        entropy = entr(resp).sum(1) + entr((1 - resp.sum(1)).clip(min=0))
        return bic + 2 * float(np.sum(entropy if sample_weight is None else entropy * np.asarray(sample_weight)))
