"""A score for scikit-learn's searches that can tell one K from another."""

from inspect import signature
from typing import Any

from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest

from jlm._checks import as_columns, check_weights


def log_likelihood_scorer(
    estimator: Any,
    X: Any,
    y: Any,
    sample_weight: Any = None,
    *,
    lengths: Any = None,
    error_cov: Any = None,
    groups: Any = None,
) -> float:
    """The mean over rows of log p(y | x), as `scoring` for `GridSearchCV` and `cross_val_score`. Higher is better.

    It leaves out the density of x, which would reward a fit for its model of the inputs. `estimator` may be a
    pipeline that ends in one of jlm's.

    With scikit-learn's metadata routing on, it receives the `sample_weight`, `error_cov` and `groups` of the held-out
    rows. `groups` count only if the fit was given them, since they may be meant for the splitter alone. `lengths` is
    for direct calls: scikit-learn cannot cut it with the rows.
    """
    while isinstance(estimator, Pipeline):
        X, estimator = estimator[:-1].transform(X) if len(estimator) > 1 else X, estimator[-1]
    if not hasattr(estimator, "log_likelihood"):
        raise TypeError(f"A {type(estimator).__name__} has no log_likelihood. Score one of jlm's estimators.")
    fitted_with = getattr(estimator, "fitted_with_", None)
    if error_cov is None and "error_cov" in (fitted_with or ()):
        raise ValueError(
            "The fit was given error_cov and the scorer was not. Pass it. In a search, call "
            "sklearn.set_config(enable_metadata_routing=True) and the estimator's set_fit_request(error_cov=True)."
        )
    if fitted_with is not None and "groups" not in fitted_with:
        groups = None
    offered = {"sample_weight": sample_weight, "lengths": lengths, "error_cov": error_cov, "groups": groups}
    given = {name: value for name, value in offered.items() if value is not None}
    try:
        signature(estimator.log_likelihood).bind_partial(**given)
    except TypeError:
        raise ValueError(
            f"A {type(estimator).__name__} cannot be scored with {' and '.join(given)}. Leave it out."
        ) from None
    n_rows = len(as_columns("Y", y, allow_nan=True, dtype=None))
    total = n_rows if sample_weight is None else float(check_weights(sample_weight, n_rows).sum())
    return estimator.log_likelihood(X, y, conditional=True, **given) / total


def _requests() -> MetadataRequest:
    request = MetadataRequest(owner=log_likelihood_scorer.__name__)
    for name in ("sample_weight", "error_cov", "groups"):
        request.score.add_request(param=name, alias=True)
    return request


# scikit-learn asks a scorer for the first under routing. Without routing it asks each of several for the second.
vars(log_likelihood_scorer).update(get_metadata_routing=_requests, _accept_sample_weight=lambda: True)
