"""Gaussian true inputs: one distribution for all regimes, or one for each."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor
from torch.nn.functional import pad

from jlm._checks import Floats, Ints, frozen
from jlm._complex import Numbers, real_covariance, real_form
from jlm._tensors import TINY, cholesky, diagonal, ridged, to_numpy, to_tensor
from jlm.data import LEAST_WIDTH, StandardizedData
from jlm.models._laws import InputLaw
from jlm.models._options import Dimensions, Trait
from jlm.models._parameters import Parameters
from jlm.models._regimes import apply_regimes
from jlm.models._statistics import LabelStatistics, Statistics
from jlm.models.inputs._base import Inputs, InputsPart, covariance_root

_DIFFERENCE_LEVEL = 1e-3  # of the likelihood-ratio test that the regimes' inputs differ


@dataclass(frozen=True, eq=False)
class GaussianInputs(Inputs):
    """The distribution of d: `mean` (Nd,) and `cov` (Nd, Nd), or (K, Nd) and (K, Nd, Nd) for one per regime.

    Complex inputs are then circular, with `cov` = E[(d - mean) (d - mean)ᴴ]. For others, describe their real form.
    """

    mean: Numbers
    cov: Numbers

    def __post_init__(self) -> None:
        mean = frozen("mean", self.mean, (1, 2), "(Nd,) or (K, Nd)", may_lack_inputs=True, dtype=None)
        cov = frozen("cov", self.cov, (2, 3), "(Nd, Nd) or (K, Nd, Nd)", may_lack_inputs=True, dtype=None)
        if cov.shape != (*mean.shape, mean.shape[-1]):
            raise ValueError(f"cov has shape {cov.shape}, which does not fit a mean of shape {mean.shape}.")
        if np.diagonal(cov.real, axis1=-2, axis2=-1).min(initial=0) < 0:
            raise ValueError("cov must not have a negative variance on its diagonal.")
        covariance_root(real_covariance(cov) if np.iscomplexobj(cov) else cov)
        self._set(mean=mean, cov=cov)

    @property
    def _is_complex(self) -> bool:
        return np.iscomplexobj(self.mean) or np.iscomplexobj(self.cov)

    def _real_form(self, n_inputs: int) -> Self:
        is_circular = self._is_complex or self.mean.shape[-1] == n_inputs
        return type(self)(real_form(self.mean), real_covariance(self.cov)) if is_circular else self

    @property
    def per_regime(self) -> bool:
        return self.mean.ndim == 2

    def _stacked(self) -> tuple[Floats, Floats]:
        """Means (1 or K, Nd) and covariance roots (1 or K, Nd, Nd)."""
        mean, root = self.mean, covariance_root(self.cov)
        return (mean, root) if self.per_regime else (mean[None], root[None])

    def _component_shares(self, n_regimes: int) -> Floats:
        return np.eye(n_regimes) if self.per_regime else np.ones((n_regimes, 1))

    def _part(self, dims: Dimensions) -> InputsPart:
        return PerRegimeInputsPart(dims) if self.per_regime else SharedInputsPart(dims)

    def _fits(self, dims: Dimensions) -> bool:
        return self.mean.shape in ((dims.n_inputs,), (dims.n_regimes, dims.n_inputs))

    def _law(self, n_regimes: int, device: torch.device) -> "GaussianLaw":
        mean, root = self._stacked()
        return GaussianLaw(to_tensor(mean[None, ..., None], device), to_tensor(root[None], device))

    def _sample(self, n_rows: int, labels: Ints | None, rng: np.random.Generator) -> Floats:
        mean, root = self._stacked()
        draws = rng.standard_normal((n_rows, mean.shape[1]))
        return apply_regimes(root, mean, draws, np.zeros(n_rows, dtype=int) if labels is None else labels % len(mean))


@dataclass(frozen=True, eq=False)
class GaussianLaw(InputLaw):
    mean: Tensor
    root: Tensor

    def public(self, member: int) -> GaussianInputs:
        mean, root = to_numpy(self.mean[member])[..., 0], to_numpy(self.root[member])
        shared = 0 if len(mean) == 1 else slice(None)
        return GaussianInputs(mean[shared], (root @ root.mT)[shared])

    def rescaled(self, center: Tensor, scale: Tensor) -> Self:
        shift, stretch = (units[:, None, : self.mean.shape[2], None] for units in (center, scale))
        return replace(self, mean=shift + stretch * self.mean, root=stretch * self.root)


@dataclass(frozen=True, eq=False)
class _GaussianPart(InputsPart):
    """[Cholesky factor of Σ_d | mean], for each distribution."""

    constant: tuple[int, ...] = ()  # inputs that hold one value, and get a fixed width that no other input explains
    held: bool = False

    def for_data(self, data: StandardizedData) -> Self:
        return replace(self, constant=data.constant_inputs)

    def with_regimes(self, n_regimes: int) -> Self:
        return replace(super().with_regimes(n_regimes), held=False)

    def free(self) -> np.ndarray:
        free = np.tril(super().free())
        free[..., -1] = True
        free[:, self.constant] = free[..., self.constant] = False
        return free

    def law(self, block: Tensor, data: StandardizedData) -> GaussianLaw:
        return GaussianLaw(block[..., -1:], block[..., :-1])

    def _from_moments(self, moments: Tensor, origin: Tensor | float = 0.0) -> Tensor:
        """From each regime's Σ t tᵀ, t = [d - origin; 1]."""
        if self.shape[0] == 1:
            moments = moments.sum(1, keepdim=True)
        if self.constant:
            widths = moments.new_zeros(moments.shape[-1])
            widths[list(self.constant)] = LEAST_WIDTH**2
            varied = (widths == 0).double()
            rows, totals = moments[..., -1:, -1:], moments[..., :-1, -1:]
            origin = origin + totals / rows.clamp(min=TINY) * (1 - varied[:-1, None])
            moments = moments * varied * varied[:, None] + rows * widths.diag()
        moments = ridged(moments)
        moments = moments / moments[..., -1:, -1:]
        shift = moments[..., :-1, -1:]
        return torch.cat([cholesky(moments[..., :-1, :-1] - shift * shift.mT), origin + shift], 3)

    def initial(self, labelled: LabelStatistics) -> Tensor:
        return self._from_moments(labelled.input_moments)

    def encode(self, parameters: Parameters, data: StandardizedData) -> Tensor:
        return torch.cat([torch.linalg.qr(parameters.inputs.root.mT, mode="r").R.mT, parameters.inputs.mean], 3)

    def m_step(self, block: Tensor, statistics: Statistics) -> Tensor:
        return (
            block
            if self.held
            else self._from_moments(statistics.scores.input_moments, statistics.parameters.inputs.mean)
        )


@dataclass(frozen=True, eq=False)
class PerRegimeInputsPart(_GaussianPart):
    name = "per_regime"

    def traits(self) -> Iterable[Trait]:
        return (Trait.REGIME_INPUTS,)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.dims.n_regimes, self.dims.n_inputs, self.dims.n_inputs + 1

    def first_labels(self, usual: list[str]) -> list[str]:
        return ["neighbourhoods", "regions", *usual[:3], "neighbourhoods", "regions", *usual[3:]]

    @property
    def spare_rows(self) -> int:
        return int(self.dims.n_regimes > 1)

    def regime_variances(self, parameters: Parameters) -> Tensor:
        return diagonal(parameters.inputs.root).square() + parameters.noise_var[..., : self.dims.n_inputs]

    def pull_apart(self, block: Tensor, twin: Tensor, direction: Tensor) -> None:
        change = (block[:, -1, :, :-1] @ direction)[..., 0] / (2 * self.dims.n_inputs**0.5)
        block[:, -1, :, -1] += change
        block[torch.arange(len(block), device=block.device), twin, :, -1] -= change


@dataclass(frozen=True, eq=False)
class SharedInputsPart(_GaussianPart):
    name = "shared"
    # Inputs that mostly hold one value would let a fitted distribution shrink onto it and call the rest outliers.
    fixed: bool = False

    def for_data(self, data: StandardizedData) -> Self:
        return replace(super().for_data(data), fixed=data.near_constant_inputs is not None)

    @property
    def shape(self) -> tuple[int, ...]:
        return 1, self.dims.n_inputs, self.dims.n_inputs + 1

    @property
    def ignores_shape(self) -> bool:
        return True

    def by_regime(self) -> PerRegimeInputsPart:
        return PerRegimeInputsPart(self.dims, self.constant)

    def interior(self, block: np.ndarray) -> np.ndarray:
        return self.free() & (not self.fixed)

    def initial(self, labelled: LabelStatistics) -> Tensor:
        if not self.fixed:
            return super().initial(labelled)
        moments = _broad_moments(labelled.data)
        return self._from_moments(moments.repeat_interleave(len(labelled.counts) // len(moments), 0))

    def m_step(self, block: Tensor, statistics: Statistics) -> Tensor:
        return block if self.fixed else super().m_step(block, statistics)

    def relaxed(self, block: Tensor, e_step: Callable[[], Statistics]) -> tuple[InputsPart, Tensor] | None:
        (n_regimes, n_inputs, _), statistics = self.dims, e_step()
        counts, moments = statistics.counts.flatten(), statistics.scores.input_moments[0]
        own, pooled = torch.logdet(moments / counts[:, None, None]), torch.logdet(moments.sum(0) / counts.sum())
        if not n_inputs or not counts @ (pooled - own) > chdtri(
            (n_regimes - 1) * n_inputs * (n_inputs + 3) // 2, _DIFFERENCE_LEVEL
        ):
            return None
        return self.by_regime(), block.expand(-1, n_regimes, -1, -1)


@dataclass(frozen=True, eq=False)
class StandInInputsPart(SharedInputsPart):
    """Shared inputs that a mixture replaces where they are not enough, so that they leave no bias to correct."""

    def relaxed(self, block: Tensor, e_step: Callable[[], Statistics]) -> None:
        return None


def _broad_moments(data: StandardizedData) -> Tensor:
    """(B, 1, Nd + 1, Nd + 1) moments of the measured inputs, with near-constant ones as wide as the background."""
    assert data.near_constant_inputs is not None
    assert data.background is not None
    terms = [*range(data.n_inputs), -1]
    moments = data.samples.scatter(data.full_start_weight[:, None])[:, :, terms][..., terms]
    extra = pad((data.near_constant_inputs * data.background[:, 1, : data.n_inputs]).square(), (0, 1))
    return moments / moments[..., -1:, -1:] + torch.diag_embed(extra)[:, None]
