"""What thresholds and regions share: the true input decides the regime.

The true inputs come from Gaussian components that all regimes share. A row's density in regime k and component g is
the usual Gaussian times P(d in region k | x, y, k, g). That probability is exact for thresholds and for one plane,
and approximate where several borders meet or a border is quadratic.
"""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from jlm._checks import Floats, Ints, as_columns
from jlm.data import Samples, StandardizedData
from jlm.models._laws import Density, PointwiseLaw, Posterior, SwitchingLaw
from jlm.models._options import Dimensions, Trait
from jlm.models._parameters import Parameters
from jlm.models._scores import Tally
from jlm.models._statistics import LabelStatistics, Statistics
from jlm.models.switching._base import Switching, SwitchingPart

_NOT_BY_EM = "JumpRegression cannot fit under borders in the true inputs. Use PiecewiseRegression."


class BorderSwitching(Switching):
    """Each regime owns a region of the true inputs."""

    def regimes(self, inputs: Any) -> Ints:
        """(N,) the regime at each of the true `inputs` (N, Nd)."""
        inputs = as_columns("inputs", inputs)
        if not self._takes(inputs.shape[1]):
            raise ValueError(f"inputs has {inputs.shape[1]} columns, which do not fit these borders.")
        return self._regimes(inputs)

    @abstractmethod
    def _takes(self, n_inputs: int) -> bool: ...

    @abstractmethod
    def _regimes(self, inputs: Floats) -> Ints: ...

    @abstractmethod
    def _law(self, device: torch.device) -> "BorderLaw": ...

    def _fits(self, dims: Dimensions) -> bool:
        return super()._fits(dims) and self._takes(dims.n_inputs)

    def _part(self, dims: Dimensions) -> "BorderPart":
        return BorderPart(dims, form=self._law(torch.device("cpu")))

    def _holding(self, dims: Dimensions) -> Any:
        raise ValueError(_NOT_BY_EM)

    def _sample(self, uniform: Floats, first: np.ndarray, X: Floats | None = None) -> Ints:
        return self.regimes(X)

    def _given_inputs(self, X: Floats) -> Floats:
        return np.eye(self.n_regimes)[self._regimes(X)]

    def _transition_matrix(self) -> Floats:
        raise AttributeError("Borders have no transition matrix: the input alone decides the regime.")


@dataclass(frozen=True, eq=False)
class BorderLaw(PointwiseLaw):
    """It enters each component's density, so that the regimes need no weights."""

    coef: Tensor  # (M, ...) all its parameters
    confines = True

    @property
    @abstractmethod
    def n_regimes(self) -> int: ...

    @abstractmethod
    def log_inside(self, mean: Tensor, cov: Tensor, nudge: Tensor | None = None) -> Tensor:
        """(M, K, G, n) log P(d lies in region k), for (M, K, G, Nd, n) means and (M, K, G, Nd, Nd, n or 1) covariances.

        A `nudge` of (len(coef[0]), n) moves each threshold, or each regime's offset, for one row at a time.
        """

    def log_weights(self, rows: Samples) -> Tensor:
        return self.coef.new_zeros(len(self.coef), self.n_regimes, 1)

    def confine(self, gaussians: Any) -> Density:
        return _Confined(self, gaussians)

    def detached(self) -> Self:
        """With tensors that autograd may keep, even if they were made in inference mode."""
        tensors = {own.name: value for own in fields(self) if isinstance(value := getattr(self, own.name), Tensor)}
        return replace(self, **{name: value.detach().clone() for name, value in tensors.items()})


class _Confined:
    """Components whose true inputs lie in their regime's region."""

    def __init__(self, law: BorderLaw, gaussians: Any) -> None:
        self._law = law
        self._mean, self._cov = (each.unflatten(1, (law.n_regimes, -1)) for each in gaussians.input_posterior())
        self.log_density = gaussians.log_density + law.log_inside(self._mean, self._cov).flatten(1, 2)

    def tally(self, weights: Tensor) -> Tally:
        raise ValueError(_NOT_BY_EM)

    def expected_inputs(self) -> Tensor:
        """A region moves a Gaussian's mean by its covariance times the gradient of the log-probability."""
        if self._law.n_regimes == 1:
            return self._mean.flatten(1, 2)
        with torch.inference_mode(False), torch.enable_grad():
            mean = self._mean.clone().requires_grad_()
            (slope,) = torch.autograd.grad(self._law.detached().log_inside(mean, self._cov.clone()).sum(), mean)
        return (self._mean + (self._cov * slope[:, :, :, None]).sum(4)).flatten(1, 2)


@dataclass(frozen=True, eq=False)
class BorderPart(SwitchingPart):
    """The coefficients of the borders, as the bounds need them. `jlm.pieces` estimates them."""

    name = "border"
    form: Any = None  # a `BorderLaw`, for all but its coefficients

    def refusals(self) -> Mapping[Trait, str]:
        return {
            Trait.GROUPS: "Each row's own inputs decide its regime, so groups cannot share one. Leave them out.",
            Trait.MISSING_INPUTS: "Borders need every input, and X contains NaN. Drop the rows with missing inputs; "
            "missing outputs are fine.",
        }

    def matching(self, parameters: Parameters) -> Self:
        return replace(self, form=parameters.switching)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.form.coef.shape[1:])

    def free(self) -> np.ndarray:
        return np.ones(self.shape, dtype=bool)

    def law(self, block: Tensor) -> BorderLaw:
        return replace(self.form, coef=block)

    def encode(self, parameters: Parameters, data: StandardizedData) -> Tensor:
        return parameters.switching.of_kind(type(self.form)).coef

    def initial(self, labelled: LabelStatistics) -> Tensor:
        raise ValueError(_NOT_BY_EM)

    def accumulate(self, law: SwitchingLaw, posterior: Posterior, rows: Samples, n_rows: int) -> Tensor:
        raise ValueError(_NOT_BY_EM)

    def m_step(self, block: Tensor, statistics: Statistics) -> Tensor:
        raise ValueError(_NOT_BY_EM)
