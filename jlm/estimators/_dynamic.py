"""DynamicJumpRegression: switched FIR and ARX systems, from their signals."""

from copy import deepcopy
from typing import Any, Self

import numpy as np
from scipy.special import entr
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from jlm._checks import (
    Floats,
    Generators,
    Ints,
    Seed,
    as_columns,
    check_count,
    check_finite,
    check_flag,
    check_fraction,
    check_indexes,
    check_labels,
    sequence_starts,
)
from jlm._limits import MAX_FORECAST_STEPS, check_limit
from jlm._text import Report
from jlm._warnings import warn, warn_of_first
from jlm.dynamics import Forecast, Lagged, check_sequences, fit_percent
from jlm.estimators._base import EstimatorWithErrors
from jlm.estimators._dynamic_fits import SignalFit, check_size, fit_signals
from jlm.estimators._dynamic_summary import format_system
from jlm.models import MarkovSwitching, Noise
from jlm.signals import (
    Pass,
    Problem,
    Record,
    Solution,
    Structure,
    System,
    companions,
    forecast,
    mean_response,
    positions,
    response,
    standard_errors,
)
from jlm.uncertainty import StandardErrors

_IMPULSE_STEPS = 50
_LARGEST = 1e100  # and its inverse, for a signal's size: variances and their products must stay within float64


def _signal(name: str, value: Any) -> Any:
    """Checked, and with a vector as one column. Data frames keep their names and their index."""
    if value is None:
        return None
    array = as_columns(name, value, allow_nan=True, no_columns=name == "u")
    check_finite(name, array, nan_remedy=", and pass lengths if that cuts the record in two")
    if (size := np.abs(array).max(initial=0)) and not 1 / _LARGEST < size < _LARGEST:
        raise ValueError(f"{name} reaches {size:.3g}, where its variances leave float64. Rescale it.")
    if hasattr(type(value), "to_frame"):
        return array if value.name == "" else value.to_frame()  # That of polars has the name "" for none.
    return value if hasattr(value, "columns") else array


def _signals(u: Any, y: Any) -> Any:
    """The inputs as `_signal` gives them, once both are checked."""
    inputs, outputs = _signal("u", u), _signal("y", y)
    if inputs is not None and outputs is not None and len(inputs) != len(outputs):
        raise ValueError(f"u has {len(inputs)} samples and y has {len(outputs)}. Give both one row per step.")
    return inputs


class DynamicJumpRegression(EstimatorWithErrors):
    """A switched system y_n = Θ_k [u_n, ..., u_{n-q}, y_{n-1}, ..., y_{n-p}], fitted with its true signals.

    A sample has one true value and one error, however many lagged rows hold it. All methods take the signals u
    (N, Nu) and y (N, Ny), or vectors; u is None for an autoregression. `lengths` cuts them into separate sequences,
    and `labels` (N,) are regimes that are known, with -1 for those that are not.

    Parameters
    ----------
    n_regimes : K, or "auto" to add regimes while BIC falls, up to `max_regimes`.
    input_lags, output_lags : q and p, or lists, as in `lagged`; or "auto" for the best BIC up to `max_lags`.
    noise_at : "sensors" if the noise is only in the measurement of y, or "equation" if it drives the system (ARX).
    switching : "markov" or "independent".
    fit_intercept : give each regime's equation an offset.
    noise_ratio : σe² / σw², for all channels of u or one for each; 0 means an exact input. None is 1 for noise at
        the sensors, and 0 for noise in the equation.
    noise : "shared" for one estimated level, or a known `Noise` of u and y.
    n_init, random_state : for the start that `JumpRegression` gives on the lagged rows. No other start is random.
    max_iter : the most passes over the data in the final run.
    tol : stop when less than this is left to gain in the log-likelihood.
    verbose : show progress: True, False, or "auto" for fits that take over two seconds.

    Attributes
    ----------
    Those of every estimator (see `JumpEstimator`), with one label for each sample. `coef_` has the columns of
    `lagged`, and `model_` is the model of one such row. Besides:
    inputs_, outputs_ : (N, Nu) and (N, Ny) the denoised u and y. Noise in the equation is part of the true y.
    noise_ : the `Noise` of u and y.
    input_lags_, output_lags_ : the lags, as tuples.
    memory_ : the earlier rows that count in a row's evidence for its regime.
    converged_, n_iter_ : whether the final run settled, and its passes.
    selection_, lag_selection_ : with "auto", tables of the candidates.
    """

    takes_signals = True  # `compare` hands it the u and y of a `DynamicScenario`, and not lagged rows

    outputs_: Floats
    noise_: Noise
    input_lags_: tuple[int, ...]
    output_lags_: tuple[int, ...]
    memory_: int
    converged_: bool
    n_iter_: int

    def __init__(
        self,
        n_regimes: int | str = 2,
        input_lags: Any = 0,
        output_lags: Any = 0,
        noise_at: str = "sensors",
        switching: str = "markov",
        *,
        fit_intercept: bool = False,
        noise_ratio: Any = None,
        noise: str | Noise = "shared",
        max_regimes: int = 6,
        max_lags: int = 8,
        n_init: int | str = "auto",
        max_iter: int = 500,
        tol: float = 1e-3,
        random_state: Seed = 0,
        verbose: bool | str = "auto",
    ) -> None:
        self.n_regimes = n_regimes
        self.input_lags = input_lags
        self.output_lags = output_lags
        self.noise_at = noise_at
        self.switching = switching
        self.fit_intercept = fit_intercept
        self.noise_ratio = noise_ratio
        self.noise = noise
        self.max_regimes = max_regimes
        self.max_lags = max_lags
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, u: Any, y: Any, labels: Any = None, lengths: Any = None) -> Self:
        """Fit to the measured signals, in the order of time. The first samples of a sequence serve only as lags."""
        return self._fit(_signals(u, y), y, labels=labels, lengths=lengths)

    # The system

    @property
    def transition_matrix_(self) -> Floats:
        """(K, K) P(k_n = j | k_{n-1} = i). Under independent switching every row holds the weights."""
        check_is_fitted(self)
        return self.model_.switching._transition_matrix()

    def poles(self) -> np.ndarray:
        """(K, p·Ny) complex, the largest first. A regime is stable if all lie inside the unit circle."""
        poles = np.linalg.eigvals(companions(self._structure, self._maps)).astype(complex)
        return np.take_along_axis(poles, np.argsort(-np.abs(poles), kind="stable"), 1)

    def impulse_response(self, n_steps: int | None = None) -> Floats:
        """(K, n_steps, Ny, Nu) as in `Lagged`. By default all of an FIR response, and otherwise 50 steps more."""
        structure, none = self._structure, np.empty(0, dtype=np.int64)
        n_steps = structure.depth + 1 + _IMPULSE_STEPS * bool(self.output_lags_) if n_steps is None else n_steps
        design = Lagged(
            self.coef_[0, :0], np.empty((0, structure.n_outputs)), none, none, self.input_lags_, self.output_lags_
        )
        return design.impulse_response(self.coef_, n_steps)

    # Outputs

    def predict(self, u: Any, *, labels: Any = None, lengths: Any = None) -> Floats:  # type: ignore[override]
        """The noise-free response to u from rest, along `labels`, or else averaged over the regimes' long run."""
        x, structure = self._checked(_signal("u", u), None, lengths)[0], self._structure
        position, transition = positions(sequence_starts(lengths, len(x))), self.transition_matrix_
        if labels is not None:
            return self._like_targets(
                response(structure, self._maps, x, check_labels(labels, len(x), self.n_regimes_), position)
            )
        shares = MarkovSwitching(transition).weights
        return self._like_targets(mean_response(structure, self._maps, x, position, transition, shares))

    def score(self, u: Any, y: Any, sample_weight: Any = None) -> float:
        """R² of `predict`. It averages over the regimes, so use `free_run_fit` or `bic` to judge a switching fit."""
        x, outputs = self._arrays(u, y)
        return float(r2_score(outputs, self.predict(x if u is None else u), sample_weight=sample_weight))

    def free_run(self, u: Any, y: Any, *, labels: Any = None, lengths: Any = None) -> Floats:
        """The outputs that u drives. y gives only the regimes, and the denoised first samples of each sequence."""
        fit = self._solution(u, y, labels, lengths)
        record = fit.problem.record
        first = record.user_signals(fit.projection.signals)[1] * ~record.is_row[:, None]
        inputs = record.user_signals(record.z)[0]
        return self._like_targets(
            response(record.structure, self._maps, inputs, fit.projection.labels, record.position, first)
        )

    def free_run_fit(self, u: Any, y: Any, *, labels: Any = None, lengths: Any = None) -> float:
        """100 (1 - ‖y - ŷ‖ / ‖y - ȳ‖) for the `free_run` ŷ, averaged over the outputs."""
        run = self.free_run(u, y, labels=labels, lengths=lengths)
        return fit_percent(as_columns("y", y), run.reshape(len(run), -1))

    def forecast(
        self,
        u: Any,
        y: Any,
        u_future: Any = None,
        steps: int = 1,
        *,
        exact_inputs: bool = False,
        labels: Any = None,
        lengths: Any = None,
    ) -> Forecast:
        """The outputs and regimes that follow u and y, from the true signals and the regime at their end.

        `u_future` (steps, Nu) holds the coming inputs, measured as u is, or without noise if `exact_inputs`.
        An autoregression needs only `steps`.
        """
        check_is_fitted(self)
        steps = check_count("steps", steps if u_future is None or steps != 1 else len(_signal("u_future", u_future)))
        check_limit("steps", steps, MAX_FORECAST_STEPS, "Use predict for long runs.")
        coming = np.empty((steps, 0)) if u_future is None else _signal("u_future", u_future)
        if coming.shape != (steps, self.n_features_in_):
            raise ValueError(f"u_future must hold the coming inputs: {steps} row(s) of {self.n_features_in_} channels.")
        coming, seen = self._checked(coming, None, None)[0], self._pass(u, y, labels, lengths)
        return forecast(seen, coming, check_flag("exact_inputs", exact_inputs), self._vector_output)

    def denoise(  # type: ignore[override]
        self, u: Any, y: Any, *, return_outputs: bool = False, labels: Any = None, lengths: Any = None
    ) -> Any:
        """The nearest u (N, Nu) that obeys the system along the likeliest labels, or that and its y."""
        fit = self._solution(u, y, labels, lengths)
        inputs, outputs = fit.problem.record.user_signals(fit.projection.signals)
        return (inputs, self._like_targets(outputs)) if return_outputs else inputs

    # Regimes and likelihoods

    def responsibilities(self, u: Any, y: Any, *, labels: Any = None, lengths: Any = None) -> Floats:  # type: ignore[override]
        """(N, K) probabilities of the regimes, given all samples."""
        seen = self._pass(u, y, labels, lengths)
        return seen.problem.record.to_samples(seen.responsibilities)

    def filter(self, u: Any, y: Any, *, labels: Any = None, lengths: Any = None) -> Floats:
        """(N, K) probabilities of the regimes, given the samples so far."""
        seen = self._pass(u, y, labels, lengths)
        record, so_far = seen.problem.record, seen.chain.filtered @ seen.contexts.members
        return np.where(record.is_row[:, None], record.to_samples(so_far), seen.problem.initial(seen.system))

    def switch_probabilities(self, u: Any, y: Any, *, labels: Any = None, lengths: Any = None) -> Floats:
        """(N,) that a sample is in another regime than the one before, given all samples."""
        seen = self._pass(u, y, labels, lengths)
        before, now = seen.contexts.labels[:, -2:].T
        return seen.problem.record.to_samples(seen.chain.smoothed @ ((before >= 0) & (before != now)))

    def predict_regimes(self, u: Any, y: Any, *, labels: Any = None, lengths: Any = None) -> Ints:  # type: ignore[override]
        """(N,) the likeliest regime of each sample."""
        return self._solution(u, y, labels, lengths).labels

    def score_samples(self, u: Any, y: Any, *, labels: Any = None, lengths: Any = None) -> Floats:  # type: ignore[override]
        """(N,) what each sample adds to `log_likelihood`, and 0 for those that serve only as lags."""
        problem, system = self._bound(u, y, labels, lengths)
        check_size(problem, self.n_regimes_, with_chain=True)
        return (
            problem.record.to_samples(Pass(problem, system, problem.longest_memory).chain.log_evidence)
            * problem.record.is_row
        )

    def log_likelihood(  # type: ignore[override]
        self,
        u: Any,
        y: Any,
        conditional: bool = True,
        *,
        sample_weight: Any = None,
        labels: Any = None,
        lengths: Any = None,
    ) -> float:
        """log p(y | u), given the first samples. For noise at the sensors it is approximate."""
        if not conditional or sample_weight is not None:
            raise ValueError(
                "A lagged system has no density of u and no weights. Leave out conditional and sample_weight."
            )
        return float(self.score_samples(u, y, labels=labels, lengths=lengths).sum())

    def aic(self, u: Any, y: Any, **given: Any) -> float:  # type: ignore[override]
        """-2 log L + 2 p. Lower is better."""
        return -2 * self.log_likelihood(u, y, **given) + 2 * self.n_parameters_

    def bic(self, u: Any, y: Any, **given: Any) -> float:  # type: ignore[override]
        """-2 log L + p log n, for the n lagged rows. Lower is better."""
        values = self.score_samples(u, y, **given)
        return float(self.n_parameters_ * np.log(np.count_nonzero(values)) - 2 * values.sum())

    def icl(self, u: Any, y: Any, **given: Any) -> float:  # type: ignore[override]
        """BIC plus twice the entropy of the labels, sample by sample. Lower is better."""
        return self.bic(u, y, **given) + 2 * float(entr(self.responsibilities(u, y, **given)).sum())

    # Uncertainty

    def standard_errors(self, u: Any, y: Any, *, labels: Any = None, lengths: Any = None) -> StandardErrors:
        """They count the noise left in the true signals, and the doubt in the labels. Pass what was fitted."""
        fit, given = self._solution(u, y, labels, lengths), {"labels": labels, "lengths": lengths}
        omitted = (name for name in self.fitted_with_ if given[name] is None)
        warn(
            f"The fit was given {name} and this call was not, so the errors are not the fit's. Pass it."
            for name in omitted
        )
        return standard_errors(fit)

    def summary(self, u: Any, y: Any, level: float = 0.95, **given: Any) -> str:
        """The regimes as readable text, with intervals and poles. `given` are the fit's `labels` and `lengths`."""
        level, errors = check_fraction("level", level), self.standard_errors(u, y, **given)
        return Report(format_system(self._as_fitted(), self._structure, errors, level, self.bic(u, y, **given)))

    def _new_inputs(self, X_new: Any) -> Floats:
        """A band is drawn at lagged rows."""
        check_is_fitted(self)
        return self.model_._check_width("X_new", as_columns("X_new", X_new), self.coef_.shape[2])

    # The fit, and signals under it

    @property
    def _structure(self) -> Structure:
        check_is_fitted(self)
        sizes, intercept = (self.n_features_in_, self.coef_.shape[1]), self.model_.intercept is not None
        return Structure(*sizes, self.input_lags_, self.output_lags_, intercept, self._as_fitted().noise_at)

    @property
    def _maps(self) -> Floats:
        return np.dstack([self.coef_, self.intercept_])[..., : self._structure.n_terms]

    def _arrays(self, u: Any, y: Any) -> tuple[Floats, Floats]:
        inputs, outputs, _ = self._checked(_signals(u, y), y, None)
        if outputs is None:
            raise ValueError("This needs the measured outputs. Pass y.")
        return self.model_._check_width("u", inputs, self.n_features_in_), outputs

    def _bound(self, u: Any, y: Any, labels: Any, lengths: Any) -> tuple[Problem, System]:
        (inputs, outputs), structure, est = self._arrays(u, y), self._structure, self._as_fitted()
        check_indexes(y=y, labels=labels)
        check_sequences(first := sequence_starts(lengths, len(outputs)), structure.depth)
        (variances,) = self.noise_._table(structure.n_inputs, structure.n_outputs)
        record = Record.of(structure, inputs, outputs, first, variances)
        variance = variances[-1] / record.user_variances(1.0)[-1]
        known = None if labels is None else check_labels(labels, len(outputs), self.n_regimes_, unknown=True)
        problem = Problem(record, est.switching == "markov", variance if isinstance(est.noise, Noise) else None, known)
        return problem, System(record.standard_coef(self._maps), variance, self.transition_matrix_)

    def _pass(self, u: Any, y: Any, labels: Any, lengths: Any) -> Pass:
        problem, system = self._bound(u, y, labels, lengths)
        check_size(problem, self.n_regimes_, with_chain=True)
        return Pass(problem, system, self.memory_)

    def _solution(self, u: Any, y: Any, labels: Any, lengths: Any) -> Solution:
        problem, system = self._bound(u, y, labels, lengths)
        known = np.zeros_like(problem.record.position) if self.n_regimes_ == 1 else problem.all_labels
        check_size(problem, self.n_regimes_, with_chain=known is None)
        if known is not None:
            return Solution(problem, system, known, self.converged_, self.n_iter_)
        seen = Pass(problem, system, self.memory_)
        return Solution(problem, system, seen.labels, self.converged_, self.n_iter_, seen)

    def _keep_options(self) -> None:
        self._fitted_options = deepcopy({name: getattr(self, name) for name in ("noise_at", "switching", "noise")})

    def _takes_no_inputs(self, X: Any) -> bool:
        return X is None

    def _solve(self, X: Floats, Y: Floats, rngs: Generators, **given: Any) -> list[SignalFit]:
        return [fit_signals(self, X[b], Y[b], rngs[b], **given) for b in range(len(X))]

    def _review(self, result: SignalFit) -> None:
        if not result.solution.converged:
            remedy = "Raise max_iter, or fit fewer regimes or lags."
            warn([f"The fit did not converge in {result.solution.n_iter} passes. {remedy}"], ConvergenceWarning)
        warn_of_first(result.doubts())
