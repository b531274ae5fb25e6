"""The JSON object that the command prints.

Always: `n_regimes`, `n_samples`, `inputs`, `outputs`, `coef` (K, Ny, Nd), `intercept`, `input_var`, `output_var`,
`regime_sizes` and `n_outliers`. A complex `coef` or `intercept` is an object with `real` and `imag`. Where they apply:
`log_likelihood` (of X and Y), `conditional_log_likelihood` (of Y given X), `transition_matrix`, `initial`,
`output_corr`, `noise_power`, `noise_floor`, `dof` and `regime_names`. `apply` adds `labels`.

`fit` adds `converged`, `coef_se` and `intercept_se`, and:

- by default, `stop_reason`, `n_iter` and `diagnosis`, a list of the checks.
- with --posterior, the 95% `coef_intervals` and `intercept_intervals`, `selection` with a row for each K, and
  `plausible_n_regimes`.
- with --changes, `no_change_p_value`, `autocorrelation` and `epochs`. Each epoch has its `position` from 0 and its 95%
  `interval`, and the same as text in `time` and `time_interval`.
- with --border, any `selection`, and either `split_on`, `thresholds` and `threshold_intervals`, or `border_terms` and
  `borders`. Each border has its two `regimes`, its `coef` and their `intervals`, null if the data do not determine it.
"""

from typing import Any

import numpy as np

from jlm._text import Table
from jlm._warnings import warn
from jlm.cli._data import Data
from jlm.estimators import (
    BayesianJumpRegression,
    ChangePointRegression,
    PiecewiseRegression,
    border_terms,
    column_names,
    time_of,
)
from jlm.models import MarkovSwitching


def _rows(table: Table) -> list[dict[str, Any]]:
    """NaN, as of a check that was not made, becomes null. So does the score of a K without a sound fit."""
    rows = zip(*(column.tolist() for column in table.values()), strict=True)
    return [
        {name: None if cell != cell or cell == -np.inf else cell for name, cell in zip(table, row, strict=True)}
        for row in rows
    ]


def _numbers(values: np.ndarray) -> Any:
    """JSON has no complex numbers."""
    return {"real": values.real.tolist(), "imag": values.imag.tolist()} if np.iscomplexobj(values) else values.tolist()


def _finite(values: np.ndarray) -> list[Any]:
    """With null for the rest."""
    return np.where(np.isfinite(values), values.astype(object), None).tolist()  # type: ignore[call-overload]


def _borders(est: PiecewiseRegression, data: Data, given: dict[str, Any]) -> dict[str, Any]:
    if est.border == "threshold":
        ends = est.threshold_intervals(data.X, data.Y, **given).tolist()
        found = {"thresholds": est.thresholds_.tolist(), "threshold_intervals": ends}
        return {"split_on": data.inputs[int(est.split_on)]} | found
    each = zip(est.border_regimes_, est.borders_, est.border_intervals(data.X, data.Y, **given), strict=True)
    borders = [
        {"regimes": pair.tolist(), "coef": coef.tolist(), "intervals": _finite(ends)} for pair, coef, ends in each
    ]
    return {"border_terms": border_terms(est), "borders": borders}


def _standard_errors(est: Any, data: Data, given: dict[str, Any]) -> dict[str, Any]:
    """Those of the summary, or the posterior's deviations. Hard labels have none."""
    absent = {"coef_se": None, "intercept_se": None}
    if isinstance(est, BayesianJumpRegression):
        draws = est.draws()
        coef = draws["coef"].std(0)
        intercept = draws["intercept"].std(0) if "intercept" in draws else np.zeros_like(est.intercept_)
    elif getattr(est, "method", None) == "hard":
        return absent
    else:
        try:
            errors = est.standard_errors(data.X, data.Y, **{} if isinstance(est, ChangePointRegression) else given)
        except ValueError as error:  # The fit stands without them.
            warn([f"The JSON has no standard errors. {error}"])
            return absent
        coef, intercept = errors.coef, errors.intercept
    return {"coef_se": _finite(coef), "intercept_se": _finite(intercept)}


def of_fit(est: Any, data: Data, given: dict[str, Any]) -> dict[str, Any]:
    """What `fit` adds to the record of the model."""
    return _of_its_kind(est, data, given) | _standard_errors(est, data, given)


def _of_its_kind(est: Any, data: Data, given: dict[str, Any]) -> dict[str, Any]:
    if isinstance(est, BayesianJumpRegression):
        intervals = est.confidence_intervals()
        ends = {"coef_intervals": intervals.coef.tolist(), "intercept_intervals": intervals.intercept.tolist()}
        orders = {"selection": _rows(est.selection_), "plausible_n_regimes": est.plausible_n_regimes()}
        return {"converged": est.converged_, "chosen": est.chosen_} | ends | orders
    if isinstance(est, ChangePointRegression):
        rows = est.switch_intervals(data.X, data.Y)
        epochs = [
            {
                "position": epoch,
                "interval": own,
                "time": time_of(est, epoch),
                "time_interval": [time_of(est, n) for n in own],
            }
            for epoch, own in zip(est.switch_times_.tolist(), rows.tolist(), strict=True)
        ]
        tests = {"no_change_p_value": est.no_change_p_value_, "autocorrelation": est.autocorrelation_}
        return {"converged": est.converged_, "epochs": epochs} | tests
    if isinstance(est, PiecewiseRegression):
        orders = {"selection": _rows(est.selection_)} if hasattr(est, "selection_") else {}
        return {"converged": est.converged_} | _borders(est, data, given) | orders
    ending = {"converged": est.converged_, "stop_reason": est.stop_reason_, "n_iter": est.n_iter_}
    choice = {"chosen": est.chosen_} | ({"selection": _rows(est.selection_)} if hasattr(est, "selection_") else {})
    return ending | choice | {"diagnosis": _rows(est.diagnose(data.X, data.Y, **given))}


def reader(est: Any, data: Data) -> tuple[Any, dict[str, Any]]:
    """What evaluates rows, and the keywords that it takes."""
    if isinstance(est, ChangePointRegression):
        return est, {"times": data.times}
    return est if isinstance(est, BayesianJumpRegression) else est.model_, data.where


def of_model(est: Any, data: Data, labels: np.ndarray) -> dict[str, Any]:
    model, (inputs, outputs) = est.model_, column_names(est)
    record = {
        "n_regimes": est.n_regimes_,
        "n_samples": len(labels),
        "inputs": inputs,
        "outputs": outputs,
        "coef": _numbers(est.coef_),
        "intercept": _numbers(est.intercept_),
        "input_var": np.asarray(model.noise.input_var).tolist(),
        "output_var": np.asarray(model.noise.output_var).tolist(),
        "regime_sizes": np.bincount(labels[labels >= 0], minlength=est.n_regimes_).tolist(),
        "n_outliers": int(np.sum(labels < 0)),
    }
    if isinstance(model.switching, MarkovSwitching) and not isinstance(est, ChangePointRegression):
        record["transition_matrix"] = model.switching.transition.tolist()
        record["initial"] = model.switching._start().tolist()
    if model.noise.output_corr is not None:
        record["output_corr"] = model.noise.output_corr.tolist()
    if model.noise.power:
        record |= {"noise_power": model.noise.power, "noise_floor": np.asarray(model.noise.floor).tolist()}
    if model.tails is not None:
        record["dof"] = model.tails.dof
    if data.regime_names:
        record["regime_names"] = data.regime_names
    if data.Y is not None:
        own, given = reader(est, data)
        given = given | ({} if data.sample_weight is None else {"sample_weight": data.sample_weight})
        record["log_likelihood"] = own.log_likelihood(data.X, data.Y, **given)
        record["conditional_log_likelihood"] = own.log_likelihood(data.X, data.Y, conditional=True, **given)
    return record
