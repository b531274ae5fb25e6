"""ChangePointRegression: a record in contiguous segments."""

from collections.abc import Iterable, Iterator
from copy import deepcopy
from itertools import chain
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from jlm._checks import Floats, Generators, Ints, Seed, as_columns, check_fraction
from jlm._text import Report
from jlm._warnings import warn, warn_of_first
from jlm.diagnostics import implausible_noise_ratio
from jlm.epochs import Record, Regimes, doubts, epoch_distributions, shortest_interval
from jlm.estimators._base import EstimatorWithErrors
from jlm.estimators._segment_fits import SegmentFit, fit_segments, record_of, segment_errors
from jlm.estimators._segment_summary import format_segments
from jlm.estimators._times import check_times, segments_of
from jlm.models import GaussianInputs, JumpLinearModel, Noise
from jlm.uncertainty import StandardErrors

_REVIEWED_REGIMES = 100  # with more, the check of the noise ratio would take longer than the fit


class ChangePointRegression(EstimatorWithErrors):
    """The epochs at which a record changes its regime, by dynamic programming, with errors in variables.

    The methods that take rows put each in a segment: by its `times` or its pandas index, and otherwise by its
    position if the rows are as many as the record's. Any other rows follow the record, in its last segment.

    Parameters
    ----------
    n_changes : the number of epochs, or "auto" for those that beat chance, allowing for autocorrelated residuals.
    n_regimes : None gives each segment a regime of its own. Otherwise the segments share so many.
    min_length : the fewest rows in a segment. "auto" is 2 more than three times the coefficients that change in each
        output, and twice that with noise="per_regime".
    fit_intercept, noise_ratio, shared_coef : as in `JumpRegression`. Use noise_ratio=0 if the input is time.
    noise : "shared", "per_regime" for noise that changes too, or a known `Noise`.
    random_state : seeds the starts that `n_regimes` needs. Nothing else is random.

    Attributes
    ----------
    Those of every estimator (see `JumpEstimator`). Regimes are numbered as they first appear, and `inputs_` are the
    rows' projections onto their regimes. Besides:
    switch_times_ : (n_changes_,) the position of each new segment's first row.
    switch_index_ : the same as `times` or as labels of the pandas index, and otherwise the positions again.
    times_ : those of all rows, or None.
    no_change_p_value_ : of the test that the record has no change at all.
    autocorrelation_ : that of the residuals, which the choice, the test and all intervals allow for; 0 if not clear.
    min_length_, converged_ : the minimum that was used; and False if an iteration did not settle.
    """

    n_changes_: int
    switch_index_: Any
    times_: Any
    no_change_p_value_: float
    autocorrelation_: float
    min_length_: int
    converged_: bool

    def __init__(
        self,
        n_changes: int | str = "auto",
        n_regimes: int | None = None,
        min_length: int | str = "auto",
        *,
        fit_intercept: bool = True,
        noise_ratio: Any = 1.0,
        noise: str | Noise = "shared",
        shared_coef: Any = None,
        random_state: Seed = 0,
    ) -> None:
        self.n_changes = n_changes
        self.n_regimes = n_regimes
        self.min_length = min_length
        self.fit_intercept = fit_intercept
        self.noise_ratio = noise_ratio
        self.noise = noise
        self.shared_coef = shared_coef
        self.random_state = random_state

    def fit(self, X: Any, Y: Any, times: Any = None) -> Self:
        """Fit to one record of inputs X (N, Nd) or None, and outputs Y (N, Ny) or (N,), in the order of time.

        `times` (N,) are numbers or dates that name the rows, by default the index of X or Y. They must increase.
        """
        times = None if Y is None else check_times(times, len(as_columns("Y", Y)), X, Y)
        self._fit(X, Y)
        self.times_, self.switch_index_ = (
            times,
            self.switch_times_.copy() if times is None else times[self.switch_times_],
        )
        return self

    # Uncertainty

    def switch_intervals(self, X: Any, Y: Any, level: float = 0.95) -> Ints:
        """(n_changes_, 2) the first and the last position that each epoch may have. Pass the data that were fitted.

        It is the shortest interval that holds `level` of the epoch's probability. `times_[...]` gives its dates.
        """
        level, found = check_fraction("level", level), epoch_distributions(self._refitted(X, Y)[1])
        ends = [shortest_interval(*own, epoch, level) for own, epoch in zip(found, self.switch_times_, strict=True)]
        return np.array(ends, dtype=np.int64).reshape(-1, 2)

    def switch_probabilities(self, X: Any, Y: Any) -> Floats:
        """(N,) that each row opens a new segment, given their number. Pass the data that were fitted."""
        fit = self._refitted(X, Y)[1]
        total = np.zeros(len(fit.labels))
        for rows, probabilities in epoch_distributions(fit):
            total[rows] += probabilities
        return np.minimum(total, 1.0)

    def standard_errors(self, X: Any, Y: Any) -> StandardErrors:
        """Given the epochs, and allowing for `autocorrelation_`. Pass the data that were fitted."""
        return segment_errors(*self._refitted(X, Y))

    def summary(self, X: Any, Y: Any, level: float = 0.95) -> str:
        """The epochs and the regimes as readable text, with their intervals."""
        ends, errors = self.switch_intervals(X, Y, level), self.standard_errors(X, Y)
        return Report(format_segments(self, ends, errors, level, self.log_likelihood(X, Y, conditional=True)))

    def _refitted(self, X: Any, Y: Any) -> tuple[Record, Regimes]:
        x, y, _ = self._checked(X, Y, None)
        if y is None or len(y) != len(self.labels_):
            raise ValueError(f"This needs the {len(self.labels_)} rows that were fitted. Pass their X and Y.")
        record, problem = record_of(self._as_fitted(), x, y, getattr(self, "feature_names_in_", None))
        return record, Regimes.fit(problem, self.labels_)

    # Rows, each in its segment

    def _regimes_of(self, X: Any, Y: Any, n_rows: int, times: Any) -> Ints:
        segments = segments_of(times, self.times_, self.switch_times_, len(self.labels_), n_rows, X, Y)
        return self.labels_[np.r_[0, self.switch_times_]][segments]

    def _by_regime(self, X: Any, Y: Any, times: Any) -> tuple[int, Iterator[tuple[Ints, JumpLinearModel, Floats, Any]]]:
        """The number of rows. And for each regime that has some: those, a model of it alone, and their X and Y."""
        x, y, _ = self._checked(X, Y, None)
        labels, model = self._regimes_of(X, Y, len(x), times), self.model_
        members = np.split(np.argsort(labels, kind="stable"), np.bincount(labels).cumsum()[:-1])
        inputs, noise = (
            model.input_model,
            np.broadcast_to(model._noise_table(), (model.n_regimes, sum(model._dims[1:]))),
        )

        def alone(k: int) -> JumpLinearModel:
            own = Noise(noise[k, : model.n_inputs] if model.n_inputs else 0.0, noise[k, model.n_inputs :])
            intercept = None if model.intercept is None else model.intercept[[k]]
            gaussian = GaussianInputs(inputs.mean[k], inputs.cov[k])  # type: ignore[attr-defined]
            return JumpLinearModel(model.coef[[k]], own, intercept=intercept, input_model=gaussian)

        return len(x), (
            (own, alone(k), x[own], None if y is None else y[own]) for k, own in enumerate(members) if len(own)
        )

    def _true_values(self, X: Any, Y: Any, times: Any) -> list[Floats]:
        n_rows, parts = self._by_regime(X, Y, times)
        values = np.empty((n_rows, sum(self.coef_.shape[1:])))
        for rows, model, x, y in parts:
            values[rows] = np.hstack(model.denoise(x, y, return_outputs=True))
        return np.hsplit(values, [self.n_features_in_])

    def predict(self, X: Any, *, times: Any = None) -> Floats:  # type: ignore[override]
        """E[y | x] in each row's segment; a vector if Y was one. X may be None for the record without inputs."""
        check_is_fitted(self)
        rows = np.empty((len(self.labels_ if times is None else times), 0)) if X is None else X
        return self._like_targets(self._true_values(rows, None, times)[1])

    def denoise(self, X: Any, Y: Any, *, return_outputs: bool = False, times: Any = None) -> Any:  # type: ignore[override]
        """The expected true inputs (N, Nd), or those and the noise-free outputs."""
        inputs, outputs = self._true_values(X, Y, times)
        return (inputs, self._like_targets(outputs)) if return_outputs else inputs

    def predict_regimes(self, X: Any, Y: Any = None, *, times: Any = None) -> Ints:  # type: ignore[override]
        """(N,) the regime of each row's segment."""
        return self._regimes_of(X, Y, len(self._checked(X, Y, None)[0]), times)

    def responsibilities(self, X: Any, Y: Any = None, *, times: Any = None) -> Floats:  # type: ignore[override]
        """(N, K) 1 for that regime, and 0 for the others. For the doubt, see `switch_probabilities`."""
        labels = self.predict_regimes(X, Y, times=times)
        return np.eye(self.n_regimes_)[labels]

    def score_samples(self, X: Any, Y: Any = None, *, times: Any = None) -> Floats:  # type: ignore[override]
        """(N,) log p(x, y) of each row in its segment, or log p(x) without Y."""
        n_rows, parts = self._by_regime(X, Y, times)
        values = np.empty(n_rows)
        for rows, model, x, y in parts:
            values[rows] = model.score_samples(x, y)
        return values

    def log_likelihood(self, X: Any, Y: Any, conditional: bool = False, *, times: Any = None) -> float:  # type: ignore[override]
        """The sum over rows of log p(x, y), or of log p(y | x) if `conditional`, given the segments."""
        return sum(model.log_likelihood(x, y, conditional) for _, model, x, y in self._by_regime(X, Y, times)[1])

    def aic(self, X: Any, Y: Any) -> float:  # type: ignore[override]
        """-2 log p(Y | X) + 2 p, where p counts the epochs too. Lower is better."""
        return -2 * self.log_likelihood(X, Y, conditional=True) + 2 * self.n_parameters_

    def bic(self, X: Any, Y: Any) -> float:  # type: ignore[override]
        """-2 log p(Y | X) + p log N. Lower is better."""
        return self.aic(X, Y) + self.n_parameters_ * (float(np.log(len(Y))) - 2)

    icl = bic  # type: ignore[assignment]  # The labels are certain.

    # The fit

    def _keep_options(self) -> None:
        self._fitted_options = deepcopy(
            {name: value for name, value in self.get_params().items() if name != "random_state"}
        )

    def _takes_no_inputs(self, X: Any) -> bool:
        return X is None or self.fit_intercept is True

    def _solve(self, X: Floats, Y: Floats, rngs: Generators, **given: Any) -> list[SegmentFit]:
        return [fit_segments(self, X[b], Y[b], rngs[b], given.get("names")) for b in range(len(X))]

    def _review(self, result: SegmentFit) -> None:
        fit, is_default = result.regimes, np.ndim(self.noise_ratio) == 0 and self.noise_ratio == 1
        if not fit.converged:
            warn(["The coefficients and the epochs did not settle. Give n_changes, or share less."], ConvergenceWarning)
        ratio: Iterable[str] = ()
        if isinstance(self.noise, Noise):
            warn(["noise_ratio has no effect beside a known Noise. Leave it at its default."] * (not is_default))
        elif np.isscalar(self.noise_ratio) and self.noise_ratio and len(fit.counts) <= _REVIEWED_REGIMES:
            ratio = implausible_noise_ratio(result.record.data, fit.labels, is_default)
        is_free = isinstance(self.n_changes, str) and self.n_regimes is None
        warn_of_first(chain(ratio, doubts(result.record, fit, is_free)))
