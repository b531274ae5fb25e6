"""JumpRegression: SCS or other starts, then maximum likelihood."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from jlm._checks import Floats, Generators, Seed, check_n_regimes, check_weights
from jlm._compat import ADDED_PARAMETERS
from jlm._progress import progress_bar
from jlm._warnings import warn
from jlm.dynamics import Forecast, forecast
from jlm.estimators._evidence import pick_by_bic
from jlm.estimators._options import resolve, search_options
from jlm.estimators._results import FitResult, SingleFit, single_fits
from jlm.estimators._uncertainty import UncertainEstimator
from jlm.models import Noise
from jlm.refinement import Optima
from jlm.search import fit_orders, fit_regimes
from jlm.uncertainty import review, thin_regimes


class JumpRegression(UncertainEstimator):
    """Maximum likelihood for a jump linear model with errors in variables.

    Parameters
    ----------
    n_regimes : K, or "auto" for the best BIC from 1 to `max_regimes`.
    fit_intercept : give each regime an offset.
    noise_ratio : σe² / σw², for all inputs or one for each. 0 means an exact input, and inf exact outputs. "auto"
        estimates it, where the data identify it.
    noise : "shared", "per_regime", "per_channel" (one variance for each column; `noise_ratio` then only says
        which are exact), "full" or "per_regime_full" (correlated outputs), or a known `Noise`. With `error_cov`
        it is the outputs' intrinsic scatter, and may be "none".
    tails : "gaussian", or "student" for rows of uneven quality, with estimated degrees of freedom.
    input_model : the distribution of the true inputs. "mixture" learns it, as Gaussian components whose weights
        may depend on the regime. "shared" is one Gaussian, and "per_regime" one for each regime. "auto" takes a
        mixture where the data need one, and otherwise, or where the inputs are exact, "shared".
    n_input_components : the components of a mixture, or "auto" for the best AIC.
    switching : "independent", "markov", or "input" for a gate on x.
    gate : the gate's form: "kernel" for regions of any shape, "linear" for polyhedra.
    initial : a chain's first regime: "stationary", "estimate", or "auto" to estimate it from several sequences.
    shared_coef : inputs, by name or position, or "intercept", whose coefficients all regimes share.
    coef_pattern : integers that broadcast to (K, Ny, Nd + intercept): -1 is free, 0 is zero, and equal positive
        ones are tied.
    method : "em", or "hard" to alternate joint maximum likelihood and relabelling.
    init : "auto" takes SCS, and adds other starts where SCS cannot run or its graph does not split clearly.
        Otherwise "scs", "subsets", "k-subspaces", "local", "windows", "neighbourhoods", "random", "consensus",
        "clusters", an estimator that sets `labels_`, or an array of labels.
    outliers : send gross errors to a background component, with the label -1.
    missing : "raise", or "marginalize" to integrate NaN cells out.
    weight_prior : rows added to each regime's weight (or to each transition), as a Dirichlet prior.
    n_init : the number of starts, or "auto".
    max_regimes : the largest K that n_regimes="auto" tries.
    max_iter : the most passes over the data from one start.
    tol : stop when two accelerated passes in a row each change the log-likelihood by less than this for each row.
    device : where PyTorch computes.
    random_state : seeds the starts.
    verbose : show progress: True, False, or "auto" for fits that take over two seconds.

    Attributes
    ----------
    Those of every estimator (see `JumpEstimator`), and:
    converged_ : the winning run reached a sound optimum.
    stop_reason_ : "converged", "max_iter", or "collapsed" if every optimum found had a degenerate regime.
    start_ : the name of the start that won.
    n_iter_, history_ : the winning run's passes, and its objective before the first and after each.
    selection_ : with n_regimes="auto", a table of the candidates.
    """

    converged_: bool
    stop_reason_: str
    start_: str
    n_iter_: int
    history_: Floats

    def __init__(
        self,
        n_regimes: int | str = 2,
        *,
        fit_intercept: bool = False,
        noise_ratio: Any = 1.0,
        noise: str | Noise = "shared",
        tails: str = "gaussian",
        input_model: str = "auto",
        n_input_components: int | str = "auto",
        switching: str = "independent",
        gate: str = "kernel",
        initial: str = "auto",
        shared_coef: Any = None,
        coef_pattern: Any = None,
        method: str = "em",
        init: Any = "auto",
        outliers: bool = False,
        missing: str = "raise",
        weight_prior: float = 0.0,
        n_init: int | str = "auto",
        max_regimes: int = 6,
        max_iter: int = 2000,
        tol: float = 1e-9,
        device: Any = None,
        random_state: Seed = None,
        verbose: bool | str = "auto",
    ) -> None:
        self.n_regimes = n_regimes
        self.fit_intercept = fit_intercept
        self.noise_ratio = noise_ratio
        self.noise = noise
        self.tails = tails
        self.input_model = input_model
        self.n_input_components = n_input_components
        self.switching = switching
        self.gate = gate
        self.initial = initial
        self.shared_coef = shared_coef
        self.coef_pattern = coef_pattern
        self.method = method
        self.init = init
        self.outliers = outliers
        self.missing = missing
        self.weight_prior = weight_prior
        self.n_init = n_init
        self.max_regimes = max_regimes
        self.max_iter = max_iter
        self.tol = tol
        self.device = device
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self,
        X: Any,
        Y: Any,
        labels: Any = None,
        sample_weight: Any = None,
        lengths: Any = None,
        error_cov: Any = None,
        groups: Any = None,
    ) -> Self:
        """Fit to measured inputs X (N, Nd) and outputs Y (N, Ny) or (N,).

        `labels` (N,) that are given stay fixed, unless `outliers` takes the row; -1 is unknown. A `sample_weight`
        of 2 equals a repeated row. `lengths` cuts the rows into separate sequences. `error_cov` holds the known
        errors of [x; y], as (N, P) variances or (N, P, P) covariances. Rows with equal `groups` (N,) share one regime.
        X may be None, for switching means and variances; intercepts are then always fitted.
        """
        given = {"sample_weight": sample_weight, "lengths": lengths, "error_cov": error_cov, "groups": groups}
        return self._fit(X, Y, labels=labels, **given)

    @property
    def transition_matrix_(self) -> Floats:
        """(K, K) P(k_n = j | k_{n-1} = i). Under independent switching every row holds the weights."""
        check_is_fitted(self)
        return self.model_.switching._transition_matrix()

    def filter(
        self,
        X: Any,
        Y: Any = None,
        *,
        previous: Any = None,
        lengths: Any = None,
        error_cov: Any = None,
        groups: Any = None,
    ) -> Floats:
        """(N, K) probabilities of the regimes given the rows so far, under Markov switching.

        To go on with a stream, pass the last row of one call as `previous` to the next.
        """
        x, y, where = self._checked(X, Y, lengths, error_cov, groups)
        return self.model_.filter(x, y, previous=previous, **where)

    def forecast(
        self,
        X: Any,
        Y: Any,
        X_future: Any = None,
        steps: int = 1,
        *,
        lengths: Any = None,
        error_cov: Any = None,
        groups: Any = None,
    ) -> Forecast:
        """The outputs and regimes of the rows that follow X and Y, from the filtered state at their last row.

        `X_future` (steps, Nd) holds the coming inputs. NaN marks one that is unknown: if its column of X repeats an
        earlier output, as those of `lagged` do, the forecast is fed back. It may be None if no other inputs exist.
        """
        x, y, where = self._checked(X, Y, lengths, error_cov, groups)
        if y is None:
            raise ValueError("A forecast starts from the outputs so far. Pass Y.")
        if hasattr(X_future, "columns"):
            validate_data(self, X_future, skip_check_array=True, reset=False)
        seed = self.random_state if isinstance(self.random_state, int) else 0
        return forecast(self.model_, x, y, X_future, steps, self._vector_output, seed, **where)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(ADDED_PARAMETERS | state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self._allows_nan
        return tags

    @property
    def _allows_nan(self) -> bool:
        return self.missing != "raise"

    def _takes_no_inputs(self, X: Any) -> bool:
        return X is None or self.fit_intercept is True

    def _solve(self, X: Floats, Y: Floats, rngs: Generators, **given: Any) -> list[SingleFit]:
        if isinstance(self.n_regimes, str) and self.n_regimes == "auto":
            if given.get("labels") is not None:
                raise ValueError('Given labels fix the number of regimes. Pass it in place of n_regimes="auto".')
            weight = given.get("sample_weight")
            n_rows = X.shape[1] if weight is None else int(np.count_nonzero(check_weights(weight, X.shape[1])))
            feasible = (n_rows - 1) // (X.shape[2] + (bool(self.fit_intercept) or not X.shape[2]) + 1)
            orders = range(1, max(1, min(check_n_regimes(self.max_regimes), feasible)) + 1)
            return pick_by_bic(self._solve_orders(X, Y, orders, rngs, **given))
        n_regimes = check_n_regimes(self.n_regimes)
        family, data = resolve(self, n_regimes, X, Y, **given)
        with progress_bar(self.verbose, "fitting", unit="pass") as bar:
            options = search_options(self, n_regimes, X, Y, rngs, bar)
            return single_fits(fit_regimes(family, data, options, rngs))

    def _solve_orders(
        self, X: Floats, Y: Floats, orders: range, rngs: Generators, **given: Any
    ) -> dict[int, list[SingleFit]]:
        """The joint search: every data set's fit for every K in `orders`."""
        family, data = resolve(self, orders[-1], X, Y, **given, any_order=True)
        if self.method == "hard":
            raise ValueError(
                'Hard labels fit better with every regime added, so they cannot choose K. Use method="em".'
            )
        with progress_bar(self.verbose, "choosing K", unit="pass") as bar:
            fits = fit_orders(family, data, orders, search_options(self, None, X, Y, rngs, bar), rngs)
        return {k: single_fits(found) for k, found in fits.items()}

    def _review(self, result: FitResult) -> None:
        optimum = result.optima
        assert optimum is not None
        warn(self._unfinished(result, optimum), ConvergenceWarning)
        if "selection_" in result.details:
            tried = result.details["selection_"][0]["n_regimes"]
            if result.family.n_regimes == tried[-1]:
                warn([f"The best K is the largest tried, {tried[-1]}, so there may be more. Raise max_regimes."])
        if result.data.samples.first.sum() > 1 and not result.family.switching.sequential:
            warn(
                ['lengths has no effect unless switching="markov". If each sequence stays in one regime, pass groups.']
            )
        if self.initial == "estimate" and not result.family.switching.sequential:
            warn(['initial="estimate" has no effect unless switching="markov".'])
        if optimum.sound[0]:
            warn(thin_regimes(result.data, optimum.counts[0]))
        at_maximum = optimum.moments is not None and result.details["converged_"][0]
        warn(review(result.family, result.data, result.vector, optimum if at_maximum else None))

    def _unfinished(self, result: FitResult, optimum: Optima) -> Iterator[str]:
        reason, family = result.details["stop_reason_"][0], result.family
        if reason == "max_iter":
            yield f"The fit did not converge in max_iter={self.max_iter} passes. Raise max_iter, or fit fewer regimes."
            if family.switching.sequential and self.initial == "stationary":
                yield 'A stationary chain may have no optimum if some regimes are never left. Try initial="estimate".'
        if reason == "collapsed":
            sound = family.sound_regimes(result.vector, optimum.counts, result.data)[0]
            yield (
                f"No sound fit of {family.n_regimes} regimes was found: regimes {(~sound).nonzero()[:, 0].tolist()} "
                "hold too few rows or have collapsed onto rows that they fit exactly. Fit fewer regimes, share "
                "the noise and the input model, or set outliers=True if those rows are gross errors."
            )
