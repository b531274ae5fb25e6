"""A score for scikit-learn's searches that can tell one K from another."""

from dataclasses import dataclass
from inspect import signature
from typing import Any

from sklearn import get_config
from sklearn.utils.metadata_routing import MetadataRequest

from jlm._checks import as_columns, check_weights
from jlm._warnings import warn
from jlm.estimators import final_step

_ROUTED = "sample_weight", "error_cov", "groups", "times"


def log_likelihood_scorer(
    estimator: Any,
    X: Any,
    y: Any,
    sample_weight: Any = None,
    *,
    lengths: Any = None,
    error_cov: Any = None,
    groups: Any = None,
    times: Any = None,
) -> float:
    """The mean over rows of log p(y | x), as `scoring` for `GridSearchCV` and `cross_val_score`. Higher is better.

    It leaves out the density of x, which would reward a fit for its model of the inputs. `estimator` may be a
    pipeline or a search that ends in one of jlm's.

    With scikit-learn's metadata routing on, it receives the `sample_weight`, `error_cov`, `groups` and `times` of the
    held-out rows. `error_cov` and `groups` count only if the fit was given them, since they may be meant for a rival
    or for the splitter. For metadata under other names, `log_likelihood_scorer.set_score_request(groups="subjects")`
    makes a new scorer. `lengths` is for direct calls: scikit-learn cannot cut it with the rows.
    """
    given = {"sample_weight": sample_weight, "lengths": lengths, "error_cov": error_cov, "groups": groups}
    return _Scorer({})(estimator, X, y, **given, times=times)


@dataclass(frozen=True)
class _Scorer:
    requests: dict[str, Any]  # those that the user has set

    def __call__(self, estimator: Any, X: Any, y: Any, **offered: Any) -> float:
        estimator, X = final_step(estimator, X)
        if not hasattr(estimator, "log_likelihood"):
            raise TypeError(f"A {type(estimator).__name__} has no log_likelihood. Score one of jlm's estimators.")
        if aliases := self._aliases(estimator):
            request = ", ".join(f"{name}={alias!r}" for name, alias in aliases.items())
            warn(
                [
                    f"The fit takes {' and '.join(aliases)} under another name, and the scorer does not. Score with "
                    f"log_likelihood_scorer.set_score_request({request})."
                ]
            )
        if "groups" in aliases:
            offered["groups"] = None  # Those are the splitter's.
        given = _as_in_the_fit(estimator, offered)
        try:
            signature(estimator.log_likelihood).bind_partial(**given)
        except TypeError:
            raise ValueError(
                f"A {type(estimator).__name__} cannot be scored with {' and '.join(given)}. Leave it out."
            ) from None
        n_rows, weight = len(as_columns("Y", y, allow_nan=True, dtype=None)), given.get("sample_weight")
        total = n_rows if weight is None else float(check_weights(weight, n_rows).sum())
        return estimator.log_likelihood(X, y, conditional=True, **given) / total

    def _aliases(self, estimator: Any) -> dict[str, str]:
        """The other names under which metadata reach the fit and not the scorer."""
        if not (get_config()["enable_metadata_routing"] and hasattr(estimator, "get_metadata_routing")):
            return {}
        requests = getattr(getattr(estimator.get_metadata_routing(), "fit", None), "requests", {})
        unset = ((name, requests.get(name)) for name in _ROUTED if name not in self.requests)
        return {name: alias for name, alias in unset if isinstance(alias, str) and alias != name}

    def set_score_request(self, **requests: Any) -> "_Scorer":
        """A new scorer, since all callers share the function."""
        if unknown := sorted(set(requests).difference(_ROUTED)):
            raise TypeError(f"The scorer takes no {unknown[0]}. Request any of {', '.join(_ROUTED)}.")
        return _Scorer(self.requests | requests)

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=log_likelihood_scorer.__name__)
        for name in _ROUTED:
            request.score.add_request(param=name, alias=self.requests.get(name, True))
        return request

    def _accept_sample_weight(self) -> bool:
        """Without routing, scikit-learn asks this of each of several scorers."""
        return True


def _as_in_the_fit(estimator: Any, offered: dict[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in offered.items() if value is not None}
    fitted_with = getattr(estimator, "fitted_with_", given)
    if "error_cov" in fitted_with and "error_cov" not in given:
        raise ValueError(
            "The fit was given error_cov and the scorer was not. Pass it. In a search, call "
            "sklearn.set_config(enable_metadata_routing=True) and the estimator's set_fit_request(error_cov=True)."
        )
    return {name: value for name, value in given.items() if name in fitted_with or name not in ("error_cov", "groups")}


for _name in "set_score_request", "get_metadata_routing", "_accept_sample_weight":
    setattr(log_likelihood_scorer, _name, getattr(_Scorer({}), _name))
