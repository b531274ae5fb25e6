"""JumpRegression: SCS or other starts, then maximum likelihood."""

from copy import deepcopy
from typing import Any, Self

from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from jlm._checks import Floats, Generators, Seed
from jlm._compat import ADDED_PARAMETERS
from jlm._complex import Numbers
from jlm._progress import progress_bar
from jlm._tensors import to_numpy
from jlm._text import Table
from jlm.dynamics import Forecast, forecast
from jlm.estimators._choosing import Wanted, choose_forms
from jlm.estimators._frames import check_names
from jlm.estimators._open_options import orders_to_fit, resolved_options, with_form
from jlm.estimators._results import FitResult, SingleFit, best_fits, fits_by_order
from jlm.estimators._review import warn_of_doubts
from jlm.estimators._uncertainty import UncertainEstimator
from jlm.forms import Choice
from jlm.models import InputSwitching, Noise, Outliers, StudentTails, check_model, switch_probabilities

# A fitted estimator keeps these as they were. The others only say how to compute, and it follows changes to them.
_OF_THE_MODEL = (
    *("n_regimes", "max_regimes", "fit_intercept", "shared_coef", "coef_pattern", "noise", "noise_ratio", "tails"),
    *("input_model", "n_input_components", "switching", "gate", "initial", "weight_prior", "outliers", "missing"),
    *("method", "transition_pattern", "noise_power", "assume"),
)


class JumpRegression(UncertainEstimator):
    """Maximum likelihood for a jump linear model with errors in variables.

    What you state is held. Of `fit_intercept`, `noise_ratio`, `noise`, `noise_power`, `tails` and `outliers`, those
    that are left as None are chosen from the data, together with K.

    `noise`, `tails`, `input_model`, `switching` and `outliers` also take that part of a model, such as a
    `MarkovSwitching`. The part is then known, and held as it is. `input_model` also takes an `Alphabet`. X and Y may be
    complex, with circular noise.

    Parameters
    ----------
    n_regimes : K, or "auto" for the best score from 1 to `max_regimes`. Labels for every row, or another
        option that has a part for each regime, give K too.
    assume : "paper" chooses no form. Unstated options then mean lines through the origin, equal Gaussian noise on
        every column, and no outliers, and exact inputs say nothing of the regime.
    fit_intercept : give each regime an offset.
    noise_ratio : σe² / σw², for all inputs or one for each. 0 means an exact input, and inf exact outputs. "auto"
        estimates it, where the data identify it. If it is None, the intervals cover every plausible ratio.
    noise : "shared", "per_regime", "per_channel" (one variance for each column; `noise_ratio` then only says
        which are exact), "full" or "per_regime_full" (correlated outputs), or a known `Noise`. With `error_cov`
        it is the outputs' intrinsic scatter, and may be "none".
    noise_power : each column's noise deviation goes with the size of its true value to this power: 1 is a constant
        percentage, and "auto" estimates it. `noise_ratio` is then that at true values of 1.
    tails : "gaussian", or "student" for rows of uneven quality, with estimated degrees of freedom.
    input_model : the distribution of the true inputs. "mixture" learns it, as Gaussian components whose weights
        may depend on the regime. "shared" is one Gaussian, and "per_regime" one for each regime. "auto" takes a
        mixture where the data need one or x tells the regime, and otherwise "shared".
    n_input_components : the components of a mixture, or "auto" for the best score.
    switching : "independent", "markov", or "input" for a gate on x.
    gate : the gate's form: "kernel" for regions of any shape, "linear" for polyhedra.
    initial : a chain's first regime: "stationary", "estimate", or "auto" to estimate it from several sequences.
    transition_pattern : (K, K) booleans: whether a chain may move from regime i to regime j. It numbers the regimes.
    shared_coef : inputs, by name or position, or "intercept", whose coefficients all regimes share.
    coef_pattern : integers that broadcast to (K, Ny, Nd + intercept): -1 is free, 0 is zero, and equal positive
        ones are tied.
    method : "em", or "hard" to alternate joint maximum likelihood and relabelling.
    init : "auto" takes SCS, and adds other starts where SCS cannot run or its graph does not split clearly.
        Otherwise "scs", "subsets", "k-subspaces", "local", "regions", "windows", "neighbourhoods", "random",
        "consensus", "clusters", an estimator that sets `labels_`, an array of labels, a `JumpLinearModel`, or
        a `FrozenEstimator`, which lends its model or predicts the labels.
    outliers : send gross errors to a background component, with the label -1.
    missing : "raise", or "marginalize" to integrate NaN cells out.
    weight_prior : rows added to each regime's weight (or to each transition), as a Dirichlet prior.
    n_init : the least number of random starts to add to the search, or "auto". More never lower the score.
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
    search_ : a table of the distinct optima that were found, from the best score down. The first is the fit. A
        losing run may be unfinished, and `rows_moved` is the share of the rows that it labels otherwise.
    selection_ : if anything was chosen, a table of each K and form that was tried, with its score. A `start` of
        "copy" is a repeated regime.
    chosen_ : the options that were left as None, with the values that the data chose.
    ratio_shifts_ : (S, K, Ny, Nd + 1) how [Θ | b] would move at the ends of the plausible noise ratios, or None.
    """

    _fitted_dtype = None

    converged_: bool
    stop_reason_: str
    start_: str
    n_iter_: int
    history_: Floats
    search_: Table
    chosen_: dict[str, Any]
    ratio_shifts_: Floats | None

    def __init__(
        self,
        n_regimes: int | str = "auto",
        *,
        assume: str | None = None,
        fit_intercept: bool | None = None,
        noise_ratio: Any = None,
        noise: str | Noise | None = None,
        noise_power: float | str | None = None,
        tails: str | StudentTails | None = None,
        input_model: Any = "auto",
        n_input_components: int | str = "auto",
        switching: Any = "independent",
        gate: str = "kernel",
        initial: str = "auto",
        transition_pattern: Any = None,
        shared_coef: Any = None,
        coef_pattern: Any = None,
        method: str = "em",
        init: Any = "auto",
        outliers: bool | Outliers | None = None,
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
        self.assume = assume
        self.fit_intercept = fit_intercept
        self.noise_ratio = noise_ratio
        self.noise = noise
        self.noise_power = noise_power
        self.tails = tails
        self.input_model = input_model
        self.n_input_components = n_input_components
        self.switching = switching
        self.gate = gate
        self.initial = initial
        self.transition_pattern = transition_pattern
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
    def options_(self) -> dict[str, Any]:
        """Every option as the fit resolved it. `JumpRegression(**est.options_)` fits the same model."""
        return resolved_options(self)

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

    def switch_probabilities(
        self, X: Any, Y: Any = None, *, lengths: Any = None, error_cov: Any = None, groups: Any = None
    ) -> Floats:
        """(N,) that a row is in another regime than the one before, given all rows. It is 0 where a sequence opens."""
        x, y, where = self._checked(X, Y, lengths, error_cov, groups)
        return to_numpy(switch_probabilities(*self.model_._reader(y)._bind(x, y, **where))[0])

    def predict_symbols(
        self, X: Any, Y: Any = None, *, lengths: Any = None, error_cov: Any = None, groups: Any = None
    ) -> Numbers:
        """(N, Nd) each row's likeliest point of the `Alphabet` that was given as `input_model`."""
        x, y, where = self._checked(X, Y, lengths, error_cov, groups)
        return self.model_.predict_symbols(x, y, **where)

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
            check_names(self, X_future)
        seed = self.random_state if isinstance(self.random_state, int) else 0
        return forecast(check_model(self.model_), x, y, X_future, steps, self._vector_output, seed, **where)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(ADDED_PARAMETERS["JumpRegression"] | state)
        if "model_" in state and "_fitted_options" not in state:
            self._keep_options()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self._allows_nan
        return tags

    @property
    def _allows_nan(self) -> bool:
        return self.missing != "raise"

    def _keep_options(self) -> None:
        self._fitted_options = deepcopy({name: getattr(self, name) for name in _OF_THE_MODEL})

    def _as_fitted(self) -> Self:
        return with_form(super()._as_fitted(), getattr(self, "chosen_", {}))

    def _takes_no_inputs(self, X: Any) -> bool:
        return X is None or self.fit_intercept is True

    def _solve(self, X: Floats, Y: Floats, rngs: Generators, **given: Any) -> list[SingleFit]:
        orders, any_order = orders_to_fit(self, X, given)
        choices = self._choose(X, Y, orders, rngs, given, Wanted(any_order, only_best=any_order, every_order=False))
        return best_fits(choices, orders) if any_order else fits_by_order(choices, orders, False)[orders[0]]

    def _solve_orders(
        self, X: Floats, Y: Floats, orders: range, rngs: Generators, wanted: Wanted, **given: Any
    ) -> dict[int, list[SingleFit]]:
        """Every data set's fit for every K in `orders`, all in the one form that is chosen for it."""
        return fits_by_order(self._choose(X, Y, orders, rngs, given, wanted), orders, wanted.any_order)

    def _choose(
        self, X: Floats, Y: Floats, orders: range, rngs: Generators, given: dict[str, Any], wanted: Wanted
    ) -> list[Choice]:
        """The joint search over K and the form, for the data sets X (B, N, Nd) and Y (B, N, Ny)."""
        if len(X) > 1 and isinstance(self.switching, InputSwitching):  # A gate is in the units of one data set.
            return [self._choose(X[[b]], Y[[b]], orders, [rngs[b]], given, wanted)[0] for b in range(len(X))]
        with progress_bar(self.verbose, "choosing K" if wanted.any_order else "fitting", unit="pass") as bar:
            return choose_forms(self, X, Y, orders, rngs, given, wanted, bar)

    def _review(self, result: FitResult) -> None:
        warn_of_doubts(self, result)
