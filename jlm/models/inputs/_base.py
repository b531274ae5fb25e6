"""What every distribution of the true inputs must do."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from jlm._checks import Floats, Ints
from jlm.data import StandardizedData
from jlm.models._laws import InputLaw
from jlm.models._options import Dimensions, Trait
from jlm.models._part import Part, PublicPart
from jlm.models._statistics import Statistics


def covariance_root(cov: Floats) -> Floats:
    """Square roots R Rᵀ = cov, also of singular matrices, whatever the units of the columns."""
    if not cov.size:
        return cov
    deviation = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))[..., None]
    unit = np.where(deviation > 0, deviation, 1.0)
    correlation = cov / unit / unit.mT
    values, vectors = np.linalg.eigh(correlation)
    if values.min() < -1e-9 or np.abs(correlation - correlation.mT).max() > 1e-6:
        raise ValueError("cov must be symmetric and positive semidefinite.")
    return deviation * vectors * np.sqrt(values.clip(min=0))[..., None, :]


@dataclass(frozen=True, eq=False)
class InputsPart(Part):
    @property
    def n_components(self) -> int:
        """G, the Gaussians in each regime."""
        return 1

    @property
    def symbols(self) -> Floats | None:
        """(G, Nd) in the user's units, if the components are single points."""
        return None

    @property
    def locates_regimes(self) -> bool:
        """It holds a table of which regimes live where."""
        return False

    @property
    def depends_on_regime(self) -> bool:
        return self.locates_regimes or Trait.REGIME_INPUTS in self.traits()

    @property
    def is_learned(self) -> bool:
        """It is a density estimate, of many parameters that the data need not determine one by one."""
        return False

    @property
    def is_result(self) -> bool:
        """The user has asked for it by name, and so cares how well it describes x."""
        return self.depends_on_regime and not self.known

    @property
    def finest_tol(self) -> float:
        """The change of the objective for each row below which EM stops, whatever tolerance was asked for."""
        return 0.0

    def log_regime_shares(self, block: Tensor) -> Tensor:
        """(M, K) up to a constant, from that table."""
        return block.new_zeros(len(block), self.dims.n_regimes)

    def settled(self) -> Self:
        """This part without whatever sets its `finest_tol`: that is held where it is."""
        return self

    def unsettled(self) -> Self:
        return self

    @abstractmethod
    def law(self, block: Tensor, data: StandardizedData) -> InputLaw: ...

    @property
    def ignores_shape(self) -> bool:
        """It is one Gaussian whatever the inputs are like, so a simulation had better keep the real ones."""
        return False

    def pull_apart(self, block: Tensor, twin: Tensor, direction: Tensor) -> None:
        """Move the inputs of the last regime and of its (M,) twin apart, in place, if they are their own.

        `direction` (M, Nd, 1) is in deviations.
        """

    def relaxed(self, block: Tensor, e_step: Callable[[], Statistics]) -> "tuple[InputsPart, Tensor] | None":
        """A freer part and this same model's block in it, if one fitted model plainly needs that."""
        return None


class Inputs(PublicPart):
    """A distribution of the true inputs, as users build and read it."""

    mean: Floats

    @abstractmethod
    def _stacked(self) -> tuple[Floats, Floats]:
        """The means (C, Nd) and covariance roots (C, Nd, Nd) of its Gaussians."""

    @abstractmethod
    def _component_shares(self, n_regimes: int) -> Floats:
        """(K, C) the share of each of those in each regime."""

    @abstractmethod
    def _part(self, dims: Dimensions) -> InputsPart: ...

    @abstractmethod
    def _law(self, n_regimes: int, device: torch.device) -> InputLaw: ...

    @abstractmethod
    def _sample(self, n_rows: int, labels: Ints | None, rng: np.random.Generator) -> Floats:
        """(N, Nd) true inputs for rows in these regimes, or in any."""

    @property
    def _is_complex(self) -> bool:
        return False

    def _for_inputs(self, n_inputs: int) -> Self:
        """As a model of so many inputs holds it."""
        return self

    def _real_form(self, n_inputs: int) -> Self:
        """For so many complex inputs. Unless a class says otherwise, it describes their real form already."""
        return self

    def _from_real_form(self) -> Self:
        return self

    def _for_new_inputs(self) -> Self:
        """The distribution under which to predict from x alone."""
        return self

    def _log_likelihoods(self, inputs: Floats) -> Floats | None:
        """(N, K) log p(d | k) up to a constant for each row, if the inputs say anything of the regime."""
        return None

    def _given_measurements(
        self, inputs: Floats, X: Floats, input_var: Floats, labels: Ints, rng: np.random.Generator
    ) -> Floats:
        """A draw from p(d | x, k), where `inputs` is one from p(d | x)."""
        return inputs
