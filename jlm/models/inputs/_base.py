"""What every distribution of the true inputs must do."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from jlm._checks import Floats, Ints
from jlm.models._laws import InputLaw
from jlm.models._options import Dimensions
from jlm.models._part import Part, PublicPart
from jlm.models._statistics import Statistics


def covariance_root(cov: Floats) -> Floats:
    """Square roots R Rᵀ = cov, also of singular matrices, whatever the units of the columns."""
    deviation = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))[..., None]
    unit = np.where(deviation > 0, deviation, 1.0)
    correlation = cov / unit / unit.mT
    values, vectors = np.linalg.eigh(correlation)
    if values.min() < -1e-9 or np.abs(correlation - correlation.mT).max() > 1e-6:
        raise ValueError("cov must be symmetric and positive semidefinite.")
    return deviation * vectors * np.sqrt(values.clip(min=0))[..., None, :]


@dataclass(frozen=True, eq=False)
class InputsPart(Part):
    @abstractmethod
    def law(self, block: Tensor) -> InputLaw: ...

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
    def _part(self, dims: Dimensions) -> InputsPart: ...

    @abstractmethod
    def _law(self, device: torch.device) -> InputLaw: ...

    @abstractmethod
    def _sample(self, labels: Ints, rng: np.random.Generator) -> Floats:
        """(N, Nd) true inputs for rows in these regimes."""
