"""BayesianJumpRegression: the posterior of Θ and of K together."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any, Self

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from jlm._checks import Floats, Generators, Seed, check_count, check_fraction
from jlm._compat import ADDED_PARAMETERS
from jlm._limits import MAX_DRAWS, check_limit
from jlm._progress import progress_bar
from jlm._silence import ignoring
from jlm._tensors import slices, to_numpy
from jlm._text import Report, Table
from jlm._warnings import FitWarning, warn, warn_of_first
from jlm.estimators._base import JumpEstimator
from jlm.estimators._choosing import Wanted
from jlm.estimators._idle import idle_options
from jlm.estimators._open_options import intercept_choices, orders_to_fit, resolved_options, with_form
from jlm.estimators._options import resolve
from jlm.estimators._posterior_summary import format_posterior
from jlm.estimators._posteriors import PosteriorFit, posteriors
from jlm.estimators._regression import JumpRegression
from jlm.estimators._review import causes, unfinished
from jlm.models import JumpLinearModel, Noise
from jlm.posterior import Prior, check_covered, mean_over_draws, with_draws
from jlm.uncertainty import Intervals, band_over_ratios, intervals_over_ratios

# As advice names them.
_NOT_COVERED = ("noise_power=", "error_cov", "tails=", "outliers=True", 'full"', '"per_channel"', 'noise_ratio="auto"')
_FEWEST_DRAWS = 100
_NEGLIGIBLE = 1e-6  # a posterior probability of K that predictions leave out


class BayesianJumpRegression(JumpEstimator):
    """The posterior of a jump linear model with errors in variables, and of its number of regimes.

    Where the regimes are close, its mean has a far smaller error than maximum likelihood, and it finds them sooner
    than BIC. The options that are not listed here are those of `JumpRegression`, whose search gives the starts.
    The posterior does not cover `tails`, `outliers`, `shared_coef`, `coef_pattern` or a gate, and `fit` says so.
    The search chooses the intercepts, the noise ratio and the `noise` that are left as None, and all K share that form.
    Under a chain with inputs that are smooth in time, the evidence compares only the K of one fit.

    Parameters
    ----------
    n_regimes : K, or "auto" for the posterior of K from 1 to `max_regimes`.
    prior : a `Prior`, or None for the default.
    noise : "shared", "per_regime", or a known `Noise`.
    switching : "independent" or "markov".
    n_draws : for each K. The Monte Carlo error falls with its square root.
    random_state : seeds the search and the sampler.

    Attributes
    ----------
    Those of every estimator (see `JumpEstimator`), at the likeliest K. `coef_`, `intercept_` and `inputs_` are
    posterior means, and `model_` and `labels_` are those of the mean. Besides:
    selection_ : a table of each K's log-evidence log p(Y | X, K), its Monte Carlo error, and the posterior of K.
    models_, draws_ : the mean model and the `draws` of each K.
    options_, chosen_, ratio_shifts_ : as for `JumpRegression`.
    prior_ : the `Prior` that was used.
    converged_ : the sampler's error is small for every K that may matter.
    """

    selection_: Table
    models_: dict[int, JumpLinearModel]
    draws_: dict[int, dict[str, Floats]]
    prior_: Prior
    converged_: bool

    def __init__(
        self,
        n_regimes: int | str = "auto",
        *,
        prior: Prior | None = None,
        assume: str | None = None,
        fit_intercept: bool | None = None,
        noise_ratio: Any = None,
        noise: str | Noise | None = None,
        tails: Any = None,
        input_model: Any = "auto",
        n_input_components: int | str = "auto",
        switching: Any = "independent",
        initial: str = "auto",
        shared_coef: Any = None,
        coef_pattern: Any = None,
        init: Any = "auto",
        outliers: Any = None,
        missing: str = "raise",
        n_init: int | str = "auto",
        max_regimes: int = 6,
        n_draws: int = 1000,
        device: Any = None,
        random_state: Seed = None,
        verbose: bool | str = "auto",
    ) -> None:
        self.n_regimes = n_regimes
        self.prior = prior
        self.assume = assume
        self.fit_intercept = fit_intercept
        self.noise_ratio = noise_ratio
        self.noise = noise
        self.tails = tails
        self.input_model = input_model
        self.n_input_components = n_input_components
        self.switching = switching
        self.initial = initial
        self.shared_coef = shared_coef
        self.coef_pattern = coef_pattern
        self.init = init
        self.outliers = outliers
        self.missing = missing
        self.n_init = n_init
        self.max_regimes = max_regimes
        self.n_draws = n_draws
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
        """The arguments are those of `JumpRegression.fit`, but `labels` and `error_cov` are refused."""
        given = {"sample_weight": sample_weight, "lengths": lengths, "error_cov": error_cov, "groups": groups}
        return self._fit(X, Y, labels=labels, **given)

    @property
    def options_(self) -> dict[str, Any]:
        """Every option as the fit resolved it, with the likeliest K."""
        return resolved_options(self)

    def draws(self, n_regimes: int | None = None) -> dict[str, Floats]:
        """Draws given K, by default the likeliest, with the regimes of each matched to those of their mean.

        "coef" is (n_draws, K, Ny, Nd). The others are "intercept" if there is one, "input_var", "output_var", and
        "weights" or a chain's "transition". ArviZ takes them as one chain, `{name: values[None]}`.
        """
        check_is_fitted(self)
        n_regimes = self.n_regimes_ if n_regimes is None else check_count("n_regimes", n_regimes)
        if n_regimes not in self.draws_:
            raise ValueError(f"There are draws for K in {list(self.draws_)}, and not for {n_regimes}. Fit that K too.")
        return deepcopy(self.draws_[n_regimes])

    def plausible_n_regimes(self, level: float = 0.95) -> list[int]:
        """The fewest values of K that hold `level` of the posterior, in ascending order."""
        check_is_fitted(self)
        order = np.argsort(-self.selection_["posterior"], kind="stable")
        size = 1 + np.cumsum(self.selection_["posterior"][order]).searchsorted(check_fraction("level", level))
        return sorted(self.selection_["n_regimes"][order[:size]].tolist())

    def confidence_intervals(self, X: Any = None, Y: Any = None, level: float = 0.95) -> Intervals:
        """Central credible intervals for Θ and the intercepts, given the likeliest K.

        They are those of the data that were fitted, so X and Y may be left out. If no `noise_ratio` was stated, they
        cover every plausible one.
        """
        level, draws = check_fraction("level", level), self.draws()
        self._check_unused(X, Y)
        both = draws["coef"], draws.get("intercept", np.zeros((1, *self.intercept_.shape)))
        coef, intercept = (np.moveaxis(np.quantile(own, [(1 - level) / 2, (1 + level) / 2], 0), 0, -1) for own in both)
        intervals, shifts = Intervals(coef, intercept, level), getattr(self, "ratio_shifts_", None)
        return intervals if shifts is None else intervals_over_ratios(intervals, shifts)

    def confidence_band(self, X: Any, Y: Any, X_new: Any, level: float = 0.95) -> Floats:
        """(n, K, Ny, 2) central credible intervals for Θ_k d + b_k at the true inputs `X_new`. X and Y may be None."""
        level, points, draws = check_fraction("level", level), self._new_inputs(X_new), self.draws()
        self._check_unused(X, Y)
        runs = (points[run] for run in slices(len(points), draws["coef"][..., 0].size if points.size else 1))
        lines = (np.einsum("na,skia->nski", run, draws["coef"]) + draws.get("intercept", 0.0) for run in runs)
        ends = [np.quantile(own, [(1 - level) / 2, (1 + level) / 2], 1) for own in lines]
        band, shifts = np.moveaxis(np.concatenate(ends, 1), 0, -1), getattr(self, "ratio_shifts_", None)
        return band if shifts is None else band_over_ratios(band, shifts, points)

    def summary(self, X: Any = None, Y: Any = None, level: float = 0.95) -> str:
        """The posterior as readable text, with how far that of K rests on the prior. X and Y may be left out."""
        return Report(format_posterior(self, self.confidence_intervals(X, Y, level)))

    def predict(self, X: Any, *, lengths: Any = None, error_cov: Any = None, groups: Any = None) -> Floats:
        """E[y | x], averaged over the regimes, the draws and K; a vector if Y was one."""
        x, _, where = self._checked(X, None, lengths, error_cov, groups)
        orders, shares = self.selection_["n_regimes"].tolist(), self.selection_["posterior"]
        likely = {k: share for k, share in zip(orders, shares, strict=True) if share > _NEGLIGIBLE}
        values = np.average([self._true_values(k, x, None, where) for k in likely], 0, list(likely.values()))
        return self._like_targets(values[:, self.n_features_in_ :])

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
        """The posterior mean of the true inputs (N, Nd) given the likeliest K, or that and the noise-free outputs."""
        x, y, where = self._checked(X, Y, lengths, error_cov, groups)
        inputs, outputs = np.hsplit(self._true_values(self.n_regimes_, x, y, where), [self.n_features_in_])
        return (inputs, self._like_targets(outputs)) if return_outputs else inputs

    def _check_unused(self, X: Any, Y: Any) -> None:
        """The draws need no data, but those that are passed must be like the fit's."""
        if X is not None:
            with ignoring(FitWarning):  # No row is evaluated, so their groups and their index do not matter.
                self._checked(X, Y, None)

    def _true_values(self, k: int, X: Floats, Y: Floats | None, where: dict[str, Any]) -> Floats:
        if where["error_cov"] is not None:
            raise ValueError("The posterior does not cover error_cov. Use the methods of its model_ for such rows.")
        (mean, samples), draws = self.models_[k]._reader(Y)._bind(X, Y, **where), self.draws_[k]
        with torch.inference_mode():
            values = mean_over_draws(lambda some: with_draws(mean, draws, some), len(draws["coef"]), samples, True)
        if not values.isfinite().all():
            raise ValueError("The data lie too far from this model for float64. Check their units against the model's.")
        return to_numpy(values)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self._allows_nan
        return tags

    @property
    def _searcher(self) -> JumpRegression:
        own = ("prior", "n_draws")
        return JumpRegression(**{name: value for name, value in self.get_params(deep=False).items() if name not in own})

    @property
    def _allows_nan(self) -> bool:
        return self.missing != "raise"

    def _keep_options(self) -> None:
        self._fitted_options = {"missing": self.missing}

    def _as_fitted(self) -> Self:
        return with_form(super()._as_fitted(), getattr(self, "chosen_", {}))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(ADDED_PARAMETERS["BayesianJumpRegression"] | state)

    def _takes_no_inputs(self, X: Any) -> bool:
        return self._searcher._takes_no_inputs(X)

    def _solve(self, X: Floats, Y: Floats, rngs: Generators, **given: Any) -> list[PosteriorFit]:
        if not isinstance(self.prior, Prior | None):
            raise TypeError(f"prior must be a jlm.Prior, or None for the default, got {type(self.prior).__name__}.")
        prior, searcher = self.prior or Prior(), self._searcher
        n_draws = check_count("n_draws", self.n_draws, _FEWEST_DRAWS)
        orders, any_order = orders_to_fit(searcher, X, given)
        check_limit("n_draws", n_draws, MAX_DRAWS, "Use fewer.")
        # Before the search, which may take long.
        prior._log_odds(np.array(orders))
        plainest = (
            {"fit_intercept": intercept_choices(searcher, X, orders[-1])[0]} if self.fit_intercept is None else {}
        )
        check_covered(*resolve(with_form(searcher, plainest), orders[-1], X[:1], Y[:1], **given, any_order=any_order))
        wanted = Wanted(any_order, only_best=any_order, plain_noise=True, one_density=True)
        fits = searcher._solve_orders(X, Y, orders, rngs, wanted, **given)
        with progress_bar(self.verbose, "sampling", len(orders), "K") as bar:
            return posteriors(fits, prior, n_draws, rngs, bar)

    def _review(self, result: PosteriorFit) -> None:
        warn(result.failures(), ConvergenceWarning)
        warn(idle_options(self._searcher, result.likeliest_fit))
        warn_of_first(self._causes(result))

    def _causes(self, result: PosteriorFit) -> Iterator[str]:
        # Regimes that hold their own inputs stay at the search's optimum, so its doubts are theirs.
        searcher, fit, is_held = (
            self._searcher,
            result.likeliest_fit,
            not result.sampled[result.n_regimes].target.is_symmetric,
        )
        warn(unfinished(searcher, fit) if is_held else (), ConvergenceWarning)
        for cause in causes(searcher, fit, of_optimum=is_held):
            yield cause + " JumpRegression takes that option." * any(name in cause for name in _NOT_COVERED)
        yield from result.doubts()
        if fit.chose_order and result.n_regimes == max(result.sampled):
            yield f"The likeliest K is the largest tried, {result.n_regimes}, so there may be more. Raise max_regimes."
