"""What every estimator shares: its fitted attributes, and the methods that delegate to its model."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import torch
from scipy.special import entr
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from jlm._checks import (
    Floats,
    Generators,
    Ints,
    as_columns,
    as_floats,
    as_generator,
    check_data,
    check_finite,
    check_fraction,
    check_groups,
    check_indexes,
    check_weights,
)
from jlm._complex import Numbers
from jlm._naming import header, names_of, naming
from jlm._tensors import usable_device
from jlm._warnings import warn
from jlm.estimators._frames import check_column_order, check_names
from jlm.estimators._results import Fit
from jlm.models import JumpLinearModel
from jlm.uncertainty import Intervals, StandardErrors


class JumpEstimator(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Base of jlm's estimators.

    Attributes
    ----------
    coef_ : (K, Ny, Nd) Θ. Regimes are in ascending order of Θ[0, 0], unless labels or a pattern number them.
    intercept_ : (K, Ny), zeros without `fit_intercept`.
    labels_ : (N,) the regime of each row.
    inputs_ : (N, Nd) the estimate of the true inputs D. Under an `Alphabet`, the likeliest symbols.
    switch_times_ : each n whose label differs from that of n - 1 in the same sequence.
    model_ : the fitted `JumpLinearModel`.
    n_regimes_, n_parameters_ : K, and the effective number of free parameters, which need not be whole.
    feature_names_in_, output_names_ : the columns' names, from data frames.
    fitted_with_ : which of "labels", "sample_weight", "lengths", "error_cov" and "groups" `fit` was given.
    """

    needs_labels: ClassVar[bool] = False  # `compare` hands the true labels to estimators that set this
    _fitted_dtype: ClassVar[type | None] = float  # None if X and Y may be complex too

    coef_: Numbers
    intercept_: Numbers
    labels_: Ints
    inputs_: Numbers
    switch_times_: Ints
    model_: JumpLinearModel
    n_regimes_: int
    n_parameters_: float
    n_features_in_: int
    output_names_: list[str] | None
    fitted_with_: list[str]
    _vector_output: bool

    def _solve(self, X: Floats, Y: Floats, rngs: Generators, **given: Any) -> Sequence[Fit]:
        """Fit each of the data sets X (B, N, Nd), Y (B, N, Ny), leaving this estimator as it is."""
        raise NotImplementedError

    def _review(self, result: Any) -> None:
        """Warn of whatever makes a single fit doubtful."""
        raise NotImplementedError

    @property
    def _allows_nan(self) -> bool:
        return False

    def _keep_options(self) -> None:
        """Store as `_fitted_options` those that the methods of a fit read."""

    def _as_fitted(self) -> Self:
        """A view of this estimator with the options that it was fitted with, whatever has been set since."""
        view = copy.copy(self)
        view.__dict__.update(getattr(self, "_fitted_options", {}))
        return view

    def _takes_no_inputs(self, X: Any) -> bool:
        """Whether `fit` may be given this X for no inputs."""
        return False

    def _check_frames(self, X: Any, Y: Any, given: dict[str, Any]) -> None:
        """A fit pairs rows and columns by position, whatever their labels say."""
        check_indexes(Y=Y, **{name: value for name, value in given.items() if name != "lengths"})
        check_column_order(names_of(X), names_of(Y), given.get("error_cov"), getattr(self, "coef_pattern", None))

    def _fit(self, X: Any, Y: Any, **given: Any) -> Self:
        x, y = check_data(X, Y, self._allows_nan, self._takes_no_inputs(X), self._fitted_dtype)
        self._check_frames(X, Y, given)
        with torch.inference_mode(), naming(X, Y):
            (fit,) = self._solve(
                x[None],
                y[None],
                [as_generator(getattr(self, "random_state", 0))],
                names=header(X),
                **given,
            )
            attributes = fit.attributes()
            self._review(fit.result)
        return self._adopt(attributes, X, Y, given)

    def _adopt(self, attributes: dict[str, Any], X: Any, Y: Any, given: dict[str, Any]) -> Self:
        """Take on a finished fit. Nothing is stored earlier, so a fit that fails changes nothing."""
        if not attributes["coef_"].shape[2]:
            self.__dict__.pop("feature_names_in_", None)
        elif hasattr(X, "columns") or hasattr(self, "feature_names_in_"):
            check_names(self, X, reset=True)
        for name in [name for name in vars(self) if name.endswith("_") and name != "feature_names_in_"]:
            delattr(self, name)
        self.output_names_ = names_of(Y) or None
        self.fitted_with_ = [name for name, value in given.items() if value is not None]
        self.n_features_in_ = attributes["coef_"].shape[2]
        self._vector_output = len(Y.shape if hasattr(Y, "shape") else np.asarray(Y).shape) == 1
        self.__dict__.update(attributes)
        self._keep_options()
        return self

    def _checked(
        self, X: Any, Y: Any, lengths: Any, error_cov: Any = None, groups: Any = None
    ) -> tuple[Floats, Floats | None, dict[str, Any]]:
        """Validated arrays, and the keywords that the model's methods take."""
        check_is_fitted(self)
        how = self._as_fitted()._allows_nan, not self.n_features_in_, self.model_._dtype
        x, y = (as_columns("X", X, *how), None) if Y is None else check_data(X, Y, *how)
        if self.n_features_in_:
            check_names(self, X if hasattr(X, "columns") else x)
        if groups is None and y is not None and "groups" in self.fitted_with_:
            warn(["The fit was given groups and this call was not, so each row is taken alone. Pass them."])
        self._check_output_names(Y)
        if y is not None:
            self.model_._check_width("Y", y, self.model_.n_outputs)
        check_indexes(X=X, error_cov=error_cov, groups=groups)
        check_column_order(names_of(X), self.output_names_ or [], error_cov)
        if error_cov is None and y is not None and "error_cov" in self.fitted_with_:
            raise ValueError(
                "The fit was given error_cov, so its noise is only the scatter beyond the error bars. Pass error_cov "
                "for these rows too, or zeros if they have none."
            )
        device = usable_device(getattr(self, "device", None))
        return x, y, {"lengths": lengths, "error_cov": error_cov, "groups": groups, "device": device}

    def _check_output_names(self, Y: Any) -> None:
        names, fitted = names_of(Y), self.output_names_ or []
        if len(names) != len(fitted) or names == fitted:
            return
        if any(name in fitted and name != own for name, own in zip(names, fitted, strict=True)):
            raise ValueError(f"Y has the columns {names}. Put them in the order of the fit, {fitted}.")
        warn([f"Y has the columns {names}, and is taken as the fit's {fitted}. Rename them if that is right."])

    def _new_inputs(self, X_new: Any) -> Floats:
        check_is_fitted(self)
        points = self._checked(np.empty((1, 0)) if X_new is None and not self.n_features_in_ else X_new, None, None)[0]
        check_finite("X_new", points)
        return points

    def _like_targets(self, outputs: Floats) -> Floats:
        return outputs[:, 0] if self._vector_output else outputs

    def predict(self, X: Any, *, lengths: Any = None, error_cov: Any = None, groups: Any = None) -> Floats:
        """E[y | x], averaged over the regimes; a vector if Y was one.

        It sees no outputs. To predict from the regime that a record has reached, use `JumpRegression.forecast`.
        """
        x, _, where = self._checked(X, None, lengths, error_cov, groups)
        return self._like_targets(self.model_.predict(x, **where))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² of `predict`, averaged over the outputs.

        The regimes are averaged out, so this cannot choose K. For that, pass `scoring=jlm.log_likelihood_scorer`.
        """
        check_is_fitted(self)
        arrays = check_data(X, y, self._as_fitted()._allows_nan, not self.n_features_in_, self.model_._dtype)
        self._check_output_names(y)
        x, y = arrays
        predicted = self.predict(x if X is None else X).reshape(len(y), -1)
        weight = np.ones(len(y)) if sample_weight is None else check_weights(sample_weight, len(y))
        columns = zip(self.model_._check_width("Y", y, predicted.shape[1]).T, predicted.T, ~np.isnan(y.T), strict=True)
        pairs = (([self.model_._to_real(c[seen, None]) for c in (a, b)], weight[seen]) for a, b, seen in columns)
        return float(np.mean([r2_score(*own, sample_weight=w, multioutput="variance_weighted") for own, w in pairs]))

    def log_likelihood(
        self,
        X: Any,
        Y: Any,
        conditional: bool = False,
        *,
        sample_weight: Any = None,
        lengths: Any = None,
        error_cov: Any = None,
        groups: Any = None,
    ) -> float:
        """The sum over rows of log p(x, y), or log p(Y | X) if `conditional`.

        A constant column of X adds a constant to log p(x), so only the conditional one compares such a fit with others.
        """
        x, y, where = self._checked(X, Y, lengths, error_cov, groups)
        return self.model_.log_likelihood(x, y, conditional, sample_weight=sample_weight, **where)

    def score_samples(
        self, X: Any, Y: Any = None, *, lengths: Any = None, error_cov: Any = None, groups: Any = None
    ) -> Floats:
        """(N,) log p(x, y) of each row, or log p(x) without Y. They add up to `log_likelihood`.

        Under a chain each is given the rows before it. The rows of a group share its log-likelihood equally.
        """
        x, y, where = self._checked(X, Y, lengths, error_cov, groups)
        return self.model_.score_samples(x, y, **where)

    def responsibilities(
        self, X: Any, Y: Any = None, *, lengths: Any = None, error_cov: Any = None, groups: Any = None
    ) -> Floats:
        """(N, K) probabilities of the regimes, smoothed under Markov switching.

        With `outliers=True`, what a row lacks of 1 is its probability of being a gross error.
        """
        x, y, where = self._checked(X, Y, lengths, error_cov, groups)
        return self.model_.responsibilities(x, y, **where)

    def predict_regimes(
        self, X: Any, Y: Any = None, *, lengths: Any = None, error_cov: Any = None, groups: Any = None
    ) -> Ints:
        """(N,) likeliest regimes, the Viterbi path under Markov switching; -1 marks a gross error."""
        x, y, where = self._checked(X, Y, lengths, error_cov, groups)
        return self.model_.predict_regimes(x, y, **where)

    def denoise(
        self,
        X: Any,
        Y: Any,
        *,
        return_outputs: bool = False,
        lengths: Any = None,
        error_cov: Any = None,
        groups: Any = None,
    ) -> Any:
        """The expected true inputs (N, Nd), or those and the noise-free outputs. Gaps are filled in."""
        x, y, where = self._checked(X, Y, lengths, error_cov, groups)
        inputs, outputs = self.model_.denoise(x, y, return_outputs=True, **where)
        return (inputs, self._like_targets(outputs)) if return_outputs else inputs

    def aic(
        self,
        X: Any,
        Y: Any,
        *,
        sample_weight: Any = None,
        lengths: Any = None,
        error_cov: Any = None,
        groups: Any = None,
    ) -> float:
        """-2 log L + 2 p. Lower is better."""
        deviance = -2 * self.log_likelihood(
            X, Y, sample_weight=sample_weight, lengths=lengths, error_cov=error_cov, groups=groups
        )
        return deviance + 2 * self.n_parameters_

    def bic(
        self,
        X: Any,
        Y: Any,
        *,
        sample_weight: Any = None,
        lengths: Any = None,
        error_cov: Any = None,
        groups: Any = None,
    ) -> float:
        """-2 log L + p log N. Lower is better."""
        deviance = -2 * self.log_likelihood(
            X, Y, sample_weight=sample_weight, lengths=lengths, error_cov=error_cov, groups=groups
        )
        n_rows = (
            len(as_columns("Y", Y, True, dtype=None))
            if sample_weight is None
            else as_floats("sample_weight", sample_weight).sum()
        )
        return deviance + self.n_parameters_ * float(np.log(n_rows))

    def icl(
        self,
        X: Any,
        Y: Any,
        *,
        sample_weight: Any = None,
        lengths: Any = None,
        error_cov: Any = None,
        groups: Any = None,
    ) -> float:
        """BIC plus twice the entropy of the labels, row by row. Lower is better."""
        bic = self.bic(X, Y, sample_weight=sample_weight, lengths=lengths, error_cov=error_cov, groups=groups)
        resp = self.responsibilities(X, Y, lengths=lengths, error_cov=error_cov, groups=groups)
        entropy = entr(resp).sum(1) + entr((1 - resp.sum(1)).clip(min=0))
        if groups is not None:  # A group has one label.
            codes = check_groups(groups, len(resp))
            entropy /= np.bincount(codes)[codes]
        return bic + 2 * float(
            np.sum(entropy if sample_weight is None else entropy * as_floats("sample_weight", sample_weight))
        )


class EstimatorWithErrors(JumpEstimator):
    """One that has standard errors, and so intervals and bands."""

    standard_errors: Callable[..., StandardErrors]

    def confidence_intervals(self, X: Any, Y: Any, level: float = 0.95, **options: Any) -> Intervals:
        """Intervals for Θ and the intercepts, by Student's t where the noise is estimated.

        They are centred on the estimates, less `coef_bias` if input_model="shared" was asked for. `options` go to
        `standard_errors`.
        """
        level = check_fraction("level", level)
        return self.standard_errors(X, Y, **options)._intervals(self.coef_, self.intercept_, level)

    def confidence_band(self, X: Any, Y: Any, X_new: Any, level: float = 0.95, **options: Any) -> Floats:
        """(n, K, Ny, 2) intervals for each regime's noise-free outputs Θ_k d + b_k, at the n true inputs `X_new`.

        X and Y are the data that were fitted, and `options` go to `standard_errors`. Each point has its own `level`.
        """
        level, points = check_fraction("level", level), self._new_inputs(X_new)
        return self.standard_errors(X, Y, **options)._band(self.coef_, self.intercept_, points, level)
