"""The noise, the distribution of the true inputs, and the background of gross errors."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from jlm._checks import Floats, as_floats, check_fraction, frozen


class Immutable:
    """Base of frozen dataclasses that hold arrays: equal by value, and still read-only after pickling."""

    __dataclass_fields__: Any

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _values(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Immutable) or type(other) is not type(self):
            return NotImplemented
        return all(map(np.array_equal, self._values().values(), other._values().values()))

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        self._set(**state)


@dataclass(frozen=True, eq=False)
class Noise(Immutable):
    """Variances of the measurement noise: σe² on the inputs and σw² on the outputs.

    Each is a scalar, one value per channel, or a 2D array of channel values: one row per regime in a model,
    one row per sample for `joint_ml`.
    """

    input_var: Any
    output_var: Any

    def __post_init__(self) -> None:
        for name, value in self._values().items():
            array = frozen(name, value, (0, 1, 2), "(), (channels,) or (rows, channels)")
            if array.min() < 0:
                raise ValueError(f"{name} is a variance and must not be negative, got {array.min()}.")
            self._set(**{name: array if array.ndim else float(array)})

    def _table(self, n_inputs: int, n_outputs: int, n_rows: int = 1) -> Floats:
        """All variances as (1 or n_rows, Nd + Ny)."""
        sides = []
        for (name, value), width in zip(self._values().items(), (n_inputs, n_outputs), strict=True):
            if np.shape(value) not in ((), (width,), (n_rows, width)):
                rows = f" or ({n_rows}, {width})" if n_rows > 1 else ""
                raise ValueError(f"{name} must be a scalar or have shape ({width},){rows}, got {np.shape(value)}.")
            sides.append(np.atleast_2d(value * np.ones(width)))
        height = max(len(side) for side in sides)
        return np.hstack([np.broadcast_to(side, (height, side.shape[1])) for side in sides])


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
class GaussianInputs(Immutable):
    """The distribution of d: `mean` (Nd,) and `cov` (Nd, Nd), or (K, Nd) and (K, Nd, Nd) for one per regime."""

    mean: Floats
    cov: Floats

    def __post_init__(self) -> None:
        mean = frozen("mean", self.mean, (1, 2), "(Nd,) or (K, Nd)")
        cov = frozen("cov", self.cov, (2, 3), "(Nd, Nd) or (K, Nd, Nd)")
        if cov.shape != (*mean.shape, mean.shape[-1]):
            raise ValueError(f"cov has shape {cov.shape}, which does not fit a mean of shape {mean.shape}.")
        if np.diagonal(cov, axis1=-2, axis2=-1).min() < 0:
            raise ValueError("cov must not have a negative variance on its diagonal.")
        covariance_root(cov)
        self._set(mean=mean, cov=cov)

    @property
    def per_regime(self) -> bool:
        return self.mean.ndim == 2

    def _stacked(self) -> tuple[Floats, Floats]:
        """Means (1 or K, Nd) and covariance roots (1 or K, Nd, Nd)."""
        n_inputs = self.mean.shape[-1]
        return self.mean.reshape(-1, n_inputs), covariance_root(self.cov).reshape(-1, n_inputs, n_inputs)


@dataclass(frozen=True, eq=False)
class Outliers(Immutable):
    """A `fraction` of rows are gross errors, whose Nd + Ny columns are Cauchy with this centre and scale."""

    fraction: float
    center: Floats
    scale: Floats

    def __post_init__(self) -> None:
        center = frozen("center", self.center, (1,), "(Nd + Ny,)")
        if as_floats("scale", self.scale).shape != center.shape or np.min(self.scale) <= 0:
            raise ValueError(f"scale must hold {len(center)} positive numbers, one for each entry of center.")
        self._set(
            fraction=check_fraction("fraction", self.fraction),
            center=center,
            scale=frozen("scale", self.scale, (1,), "(Nd + Ny,)"),
        )
