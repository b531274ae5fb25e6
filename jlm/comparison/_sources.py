"""Where trials come from: a fixed design whose noise is redrawn, or anything that draws data and truth afresh."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from jlm import crb
from jlm._checks import Ints, check_data, check_labels
from jlm._complex import Numbers
from jlm.models import Data, JumpLinearModel, Scenario, apply_regimes, check_model
from jlm.signals import DynamicScenario

Design = Scenario | DynamicScenario
Source = Design | JumpLinearModel | Callable[[float, np.random.Generator], Any]

_POWER_ROWS = 2**16  # on which a model's SNR is measured, to about 0.03 dB


def is_fixed(source: Any) -> bool:
    """A subclass with a `sample` of its own may change anything."""
    return getattr(type(source), "sample", None) in (Scenario.sample, DynamicScenario.sample)


def is_source(source: Any) -> bool:
    return isinstance(source, Design | JumpLinearModel) or (callable(source) and not isinstance(source, type))


@dataclass(frozen=True, eq=False)
class ModelDraws:
    """So many rows from a model, with all its noise variances times one factor."""

    model: JumpLinearModel
    n_samples: int
    snr_db: float  # of the model as it is

    @classmethod
    def of(cls, model: JumpLinearModel, n_samples: int) -> Self:
        data = JumpLinearModel.sample(replace(model, outliers=None), _POWER_ROWS, 0)
        signal = np.hstack([data.inputs, apply_regimes(model.coef, model.intercept, data.inputs, data.labels)])
        table = model.noise._coefficients(model.n_inputs, model.n_outputs, model.n_regimes)
        growth = model.noise._deviation_factors(*np.hsplit(np.abs(signal), [model.n_inputs]))
        noise = (table[data.labels % len(table)] * growth**2).sum()
        if not (power := np.vdot(signal, signal).real):
            raise ValueError("This model has no signal, and so no SNR. Pass a function that draws from it.")
        return cls(model, n_samples, round(10 * math.log10(power / noise), 2) if noise else math.inf)

    def at(self, snr_db: float) -> JumpLinearModel:
        if snr_db == self.snr_db:
            return self.model
        if self.snr_db == math.inf:
            raise ValueError(
                "This model has no noise to scale to snr_db. Give it a Noise with the ratio that you want."
            )
        noise, factor = self.model.noise, 10 ** ((self.snr_db - snr_db) / 10)
        scaled = replace(noise, input_var=factor * noise.input_var, output_var=factor * noise.output_var)
        return replace(self.model, noise=scaled)

    def __call__(self, snr_db: float, rng: np.random.Generator) -> Data:
        return self.at(snr_db).sample(self.n_samples, rng)


class Truth(NamedTuple):
    """What a trial is scored against. A scenario has the same fields."""

    coef: Numbers
    intercept: Numbers | None
    inputs: Numbers
    labels: Ints  # -1 for a gross error


class Trial(NamedTuple):
    X: Numbers
    Y: Numbers
    truth: Truth | Design
    facts: dict[str, Any]  # what its rows record of the truth and the bounds


def _as_list(values: Numbers) -> list[float]:
    """A checkpoint holds real numbers, and so the real form of complex ones."""
    return np.ascontiguousarray(values).ravel().view(float).tolist()


def _facts(truth: Truth | Design, bound: Callable[[], Any]) -> dict[str, Any]:
    try:
        found, missing = bound(), {}
        coef_var, input_cov = found.coef_var, getattr(found, "input_cov", np.empty((0, 0, 0)))
    except ValueError as error:
        coef_var, input_cov, missing = np.full(truth.coef.shape, np.nan), np.empty((0, 0, 0)), {"no_bound": str(error)}
    return missing | {
        "n_samples": len(truth.labels),
        "shape": truth.coef.shape,
        "is_complex": np.iscomplexobj(truth.coef),
        "has_intercept": truth.intercept is not None,
        "coef": _as_list(truth.coef),
        "coef_var": _as_list(coef_var),
        "input_crb": float(np.diagonal(input_cov, axis1=1, axis2=2).real.mean()) if input_cov.size else np.nan,
    }


def _of_rows(data: Data) -> Trial:
    model = check_model(data.model, may_be_complex=True)
    X, Y = check_data(data.X, data.Y, True, not model.n_inputs, model._dtype)
    truth = Truth(
        model.coef, model.intercept, np.array(data.inputs), check_labels(data.labels, len(X), model.n_regimes, True)
    )
    if (X.shape[1], Y.shape[1], truth.inputs.shape) != (model.n_inputs, model.n_outputs, X.shape):
        raise ValueError(
            f"The drawn Data have X {X.shape}, Y {Y.shape} and inputs {truth.inputs.shape}, which do not fit their "
            f"model's coef {model.coef.shape}. For a lagged system, return the DynamicScenario itself."
        )
    ordinary = truth.labels >= 0
    # Copies, since a function may fill the same arrays again.
    return Trial(
        X.copy(),
        Y.copy(),
        truth,
        _facts(truth, lambda: crb.clairvoyant(model, truth.inputs[ordinary], truth.labels[ordinary])),
    )


def draw(source: Any, snr_db: float, rng: np.random.Generator) -> Trial:
    """One trial of a source that is not fixed."""
    drawn = source if isinstance(source, Design) else source(snr_db, rng)
    data = drawn.sample(snr_db, rng) if isinstance(drawn, Design) else drawn
    if not isinstance(data, Data):
        raise TypeError(
            f"A trial must be a jlm.Data(X, Y, inputs, labels, model) or a scenario, got {type(data).__name__}."
        )
    if not isinstance(drawn, DynamicScenario):
        return _of_rows(data)
    truth = replace(drawn, coef=data.model.coef, intercept=data.model.intercept, inputs=data.inputs, labels=data.labels)
    return Trial(*check_data(data.X, data.Y), truth, _facts(truth, lambda: crb.dynamic(truth, snr_db)))
