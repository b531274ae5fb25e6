"""The JSON object that the command prints. docs/command.md lists its keys."""

from typing import Any

import numpy as np

from jlm._text import Table
from jlm.cli._data import Data
from jlm.estimators import BayesianJumpRegression, ChangePointRegression, column_names, time_of
from jlm.models import MarkovSwitching


def _rows(table: Table) -> list[dict[str, Any]]:
    """NaN, as of a check that was not made, becomes null."""
    rows = zip(*(column.tolist() for column in table.values()), strict=True)
    return [{name: cell if cell == cell else None for name, cell in zip(table, row, strict=True)} for row in rows]


def of_fit(est: Any, data: Data, given: dict[str, Any]) -> dict[str, Any]:
    """What `fit` adds to the record of the model."""
    if isinstance(est, BayesianJumpRegression):
        intervals = est.confidence_intervals()
        ends = {"coef_intervals": intervals.coef.tolist(), "intercept_intervals": intervals.intercept.tolist()}
        orders = {"selection": _rows(est.selection_), "plausible_n_regimes": est.plausible_n_regimes()}
        return {"converged": est.converged_} | ends | orders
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
    ending = {"converged": est.converged_, "stop_reason": est.stop_reason_, "n_iter": est.n_iter_}
    return ending | {"diagnosis": _rows(est.diagnose(data.X, data.Y, **given))}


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
        "coef": est.coef_.tolist(),
        "intercept": est.intercept_.tolist(),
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
