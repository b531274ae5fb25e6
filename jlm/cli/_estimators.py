"""The estimator that the flags of `jlm fit` ask for."""

import sys
from argparse import Namespace
from typing import Any

from jlm.estimators import BayesianJumpRegression, ChangePointRegression, JumpRegression, PiecewiseRegression
from jlm.posterior import Prior

# For each estimator: the flag that asks for it, and those that it takes besides its parameters.
_OF_ROWS = {
    "sequence",
    "groups",
    "errors",
    "error_correlations",
    "weights",
    "labels",
    "missing",
    "no_intercept",
    "no_outliers",
}
_KINDS: dict[type[Any], tuple[str, set[str]]] = {
    JumpRegression: ("", {"diagnosis", *_OF_ROWS}),
    BayesianJumpRegression: ("--posterior", {"posterior", "gap_scale", *_OF_ROWS}),
    ChangePointRegression: ("--changes", {"time", "no_intercept"}),
    PiecewiseRegression: ("--border", {"errors", "error_correlations", "no_intercept"}),
}


def _taken(kind: type[Any]) -> set[str]:
    return _KINDS[kind][1].union(kind().get_params())


def _given(arguments: Namespace) -> dict[str, Any]:
    return {name: value for name, value in vars(arguments).items() if value is not None and value is not False}


def _check_flags(kind: type[Any], arguments: Namespace) -> None:
    for other, (flag, _) in _KINDS.items():
        for name in sorted(_taken(other).difference(_taken(kind)).intersection(_given(arguments))):
            relation = f"with {_KINDS[kind][0]}" if _KINDS[kind][0] else f"without {flag}"
            remedy = "Drop it" + ", and delete the rows that have missing values" * (name == "missing")
            raise ValueError(f"--{name.replace('_', '-')} has no effect {relation}. {remedy}.")


def check_data_flags(est: Any, arguments: Namespace) -> None:
    """For `jlm apply`."""
    _check_flags(type(est) if type(est) in _KINDS else JumpRegression, arguments)
    if isinstance(est, ChangePointRegression) and arguments.plot:
        raise ValueError("--plot draws the epochs of the record that was fitted. Use it with 'jlm fit'.")


def estimator(arguments: Namespace) -> Any:
    flags = _given(arguments)
    if "gate" in flags and flags.get("switching") != "input":
        raise ValueError("--gate has no effect without --switching input. Add that, or drop it.")
    asked = {"n_changes": ChangePointRegression, "posterior": BayesianJumpRegression, "border": PiecewiseRegression}
    kind = next((kind for flag, kind in asked.items() if flag in flags), JumpRegression)
    _check_flags(kind, arguments)
    flags["verbose"] = "auto" if sys.stderr.isatty() else False
    if "gap_scale" in flags:
        flags["prior"] = Prior(gap_scale=flags["gap_scale"])
    for flag, option in (("intercept", "fit_intercept"), ("outliers", "outliers")):
        if f"no_{flag}" in flags:
            if option in flags:
                raise ValueError(f"--{flag} and --no-{flag} contradict each other. Drop one.")
            flags[option] = False
    return kind(**{name: value for name, value in flags.items() if name in kind().get_params()})
