"""What the user of a JumpRegression has stated, and so what is left for the data to choose."""

import copy
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from sklearn.utils.validation import check_is_fitted

from jlm._checks import check_labels, check_n_regimes, check_option, check_weights
from jlm._compat import papers_defaults_hold
from jlm._complex import Numbers
from jlm._limits import MAX_REGIMES
from jlm.data import NoiseRatio
from jlm.forms import PAPER, Freedom
from jlm.models import Dimensions, GaussianInputs, Inputs, MixtureInputs, Noise, Switching

DEFAULT_MAX_REGIMES = 6
_Estimator = TypeVar("_Estimator")


def is_named(value: Any, *names: str) -> bool:
    """For an option that may also be an array or an object."""
    return isinstance(value, str) and value in names


def assumes_paper(est: Any) -> bool:
    if est.assume is not None:
        check_option("assume", est.assume, ("paper",), "None")
    return est.assume is not None or papers_defaults_hold()


def with_form(est: _Estimator, options: Mapping[str, Any]) -> _Estimator:
    """A view of the estimator with these options, and with the paper's value for any other that is unstated."""
    view = copy.copy(est)
    unstated = {name: value for name, value in PAPER.items() if getattr(est, name, value) is None}
    vars(view).update(unstated | dict(options))
    return view


def intercept_choices(est: Any, X: Numbers, n_regimes: int) -> tuple[bool, ...]:
    """Other options can say whether there are any, and so can a constant column, which does their work."""
    n_inputs, shared = X.shape[2], np.ravel(np.asarray(est.shared_coef, dtype=object))
    if not n_inputs or any(is_named(entry, "intercept") for entry in shared):
        return (True,)
    if est.coef_pattern is not None:
        return (np.asarray(est.coef_pattern, dtype=object).shape[-1:] == (n_inputs + 1,),)
    has_constant_column = NoiseRatio().for_inputs(X).inputs != (1.0,) * n_inputs
    if has_constant_column or X.shape[1] <= n_regimes * (n_inputs + 1):  # or too few rows for any intercept
        return (False,)
    return False, True


def _kinds_of_noise(dims: Dimensions, inputs_are_stated_noisy: bool) -> tuple[str, ...]:
    kinds = ["shared"]
    if dims.n_regimes > 1:
        kinds.append("per_regime")
    if not inputs_are_stated_noisy and dims.n_inputs + dims.n_outputs > 2:  # It would overrule a stated ratio.
        kinds.append("per_channel")
    if dims.n_outputs > 1:
        kinds += ["full", "per_regime_full"] if dims.n_regimes > 1 else ["full"]
    return tuple(kinds)


def freedom_of(est: Any, X: Numbers, Y: Numbers, most_regimes: int, given: dict[str, Any]) -> Freedom:
    """For the data sets X (B, N, Nd) and Y (B, N, Ny), before their values are looked at. The plainest comes first."""
    if assumes_paper(est):
        return Freedom()
    dims, has_bars = Dimensions(most_regimes, X.shape[2], Y.shape[2]), given.get("error_cov") is not None
    is_known = isinstance(est.noise, Noise)  # Its variances would mean something else under tails or growth.
    has_ratio = dims.n_inputs > 0 and not (is_known or has_bars or isinstance(est.input_model, Inputs))
    is_noisy = dims.n_inputs > 0 and not has_bars and (est.noise_ratio is not None or not has_ratio)
    if is_noisy and est.noise_ratio is not None:
        ratio = NoiseRatio.from_option(est.noise_ratio, dims.n_inputs, dims.n_outputs, True, given.get("names"))
        is_noisy = bool(np.any(ratio.inputs))
    values: dict[str, Any] = {
        "fit_intercept": intercept_choices(est, X, most_regimes),
        "noise_ratio": (1.0, 0.0, "auto") if has_ratio else (),
        "noise": _kinds_of_noise(dims, is_noisy),
        "noise_power": () if is_known or is_named(est.noise, "none") or not dims.n_inputs else (0.0, "auto"),
        "tails": () if is_known else ("gaussian", "student"),
        "outliers": (False, True),
    }
    return Freedom(**{name: own for name, own in values.items() if getattr(est, name) is None})


def with_plain_noise(freedom: Freedom) -> Freedom:
    """Only Gaussian noise with one level for each regime, which is what the posterior and SCS's criteria know."""
    return freedom._replace(
        noise_ratio=tuple(ratio for ratio in freedom.noise_ratio if ratio != "auto"),
        noise=tuple(kind for kind in freedom.noise if kind in ("shared", "per_regime")),
        noise_power=(),
        tails=(),
        outliers=(),
    )


def _regimes_of_start(init: Any, n_rows: int) -> int | None:
    if isinstance(init, str):
        return None
    for name in ("n_regimes_", "n_regimes", "n_clusters", "n_components"):
        if isinstance(count := getattr(init, name, None), int | np.integer):
            return int(count)
    if hasattr(init, "fit"):
        return None
    return int(check_labels(init, n_rows, MAX_REGIMES, unknown=True).max()) + 1


def _implied_regimes(est: Any, n_rows: int) -> int | None:
    """K, where another option has a part for each regime."""
    if isinstance(est.switching, Switching):
        return est.switching.n_regimes
    by_regime = [(est.coef_pattern, 3), (est.transition_pattern if is_named(est.switching, "markov") else None, 2)]
    if isinstance(est.noise, Noise):
        by_regime += [(est.noise.input_var, 2), (est.noise.output_var, 2), (est.noise.output_corr, 3)]
    if isinstance(est.input_model, GaussianInputs):
        by_regime.append((est.input_model.mean, 2))
    if isinstance(est.input_model, MixtureInputs):
        by_regime.append((est.input_model.weights, 2))
    for value, n_axes in by_regime:
        if len(shape := np.asarray(value, dtype=object).shape) == n_axes and shape[0] > 1:
            return shape[0]
    return _regimes_of_start(est.init, n_rows)


def orders_to_fit(est: Any, X: Numbers, given: dict[str, Any]) -> tuple[range, bool]:
    """The K to fit to data sets like X (B, N, Nd), and whether the fit is to choose among them."""
    n_rows, fewest = X.shape[1], 1
    n_regimes = _implied_regimes(est, n_rows) if is_named(est.n_regimes, "auto") else check_n_regimes(est.n_regimes)
    if n_regimes is None and given.get("labels") is not None:
        labels = check_labels(given["labels"], n_rows, MAX_REGIMES, unknown=True)
        fewest = max(int(labels.max()) + 1, 1)
        n_regimes = fewest if labels.min() >= 0 else None
    if n_regimes is not None:
        return range(n_regimes, n_regimes + 1), False
    if given.get("sample_weight") is not None:
        n_rows = int(np.count_nonzero(check_weights(given["sample_weight"], n_rows)))
    may_have_intercept = est.fit_intercept is None and not assumes_paper(est)
    n_terms = X.shape[2] * (1 + np.iscomplexobj(X)) + (may_have_intercept or bool(est.fit_intercept) or not X.shape[2])
    most = min(check_n_regimes(est.max_regimes), (n_rows - 1) // (n_terms + 1))
    return range(fewest, max(fewest, most) + 1), True


def resolved_options(est: Any) -> dict[str, Any]:
    """The parameters of a fitted estimator as its fit took them, with K and the form that it chose."""
    check_is_fitted(est)
    options = est._as_fitted().get_params(deep=False)
    return options | {"n_regimes": est.n_regimes_, "max_regimes": DEFAULT_MAX_REGIMES}
