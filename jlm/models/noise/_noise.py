"""The noise as users build and read it."""

from dataclasses import dataclass, field
from typing import Any, Self, cast

import numpy as np
import torch

from jlm._checks import Floats, Ints, frozen
from jlm._complex import real_maps, total_variances
from jlm._tensors import to_numpy, to_tensor
from jlm._text import align
from jlm.models._growth import Growth
from jlm.models._options import Dimensions
from jlm.models._parameters import Parameters
from jlm.models._part import PublicPart
from jlm.models.noise._base import NoisePart
from jlm.models.noise._diagonal import PerRegimeNoisePart, SharedNoisePart
from jlm.models.noise._full import FullNoisePart, PerRegimeFullNoisePart
from jlm.models.noise._growing import check_power


@dataclass(frozen=True, eq=False)
class Noise(PublicPart):
    """Variances of the measurement noise: σe² on the inputs and σw² on the outputs.

    Each is a scalar, one value per channel, or a 2D array of channel values: one row per regime in a model,
    one row per sample for `joint_ml`. `output_corr` (Ny, Ny) correlates the outputs' noise, and may likewise
    have a first axis for the regimes or samples. On complex data the noise is circular, and a variance is E|e|².

    With a `power`, the noise grows with the signal: at a column's true value t its variance is multiplied by
    (t² + floor²)^power. `floor` is a scalar, or one value for each input and then each output.
    """

    input_var: Any
    output_var: Any
    output_corr: Any = field(default=None, kw_only=True)
    power: float = field(default=0.0, kw_only=True)
    floor: Any = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        for name, value in self._sides().items():
            array = frozen(name, value, (0, 1, 2), "(), (channels,) or (rows, channels)")
            if array.min() < 0:
                raise ValueError(f"{name} is a variance and must not be negative, got {array.min()}.")
            self._set(**{name: array if array.ndim else float(array)})
        if self.output_corr is not None:
            self._set(output_corr=_checked_correlation(self.output_corr))
        floor = frozen("floor", self.floor, (0, 1), "() or (channels,)")
        if floor.min() < 0:
            raise ValueError(f"floor is a size and must not be negative, got {floor.min()}.")
        self._set(power=check_power("power", self.power), floor=floor if floor.ndim else float(floor))

    def _sides(self) -> dict[str, Any]:
        return {"input_var": self.input_var, "output_var": self.output_var}

    @classmethod
    def _from_parameters(cls, parameters: Parameters, member: int) -> Self:
        """Variances that are equal across channels come back as scalars."""
        grown: dict[str, Any] = {}
        if parameters.growth is not None:
            parameters = parameters.in_units_of(torch.ones_like(parameters.noise_var[:, 0]))
            growth = Growth.of(cast(torch.Tensor, parameters.growth)[member, 0])
            grown = {"power": growth.power[0].item(), "floor": to_numpy(growth.floor)}
        variance, corr = to_numpy(parameters.noise_var[member]), parameters.noise_corr
        sides = np.split(variance[0] if len(variance) == 1 else variance, [parameters.coef.shape[3]], axis=-1)
        return cls(
            *(0.0 if not s.size else s.mean() if s.ndim == 1 and np.ptp(s) <= 1e-12 * s.max() else s for s in sides),
            output_corr=None if corr is None else to_numpy(corr[member].squeeze(0)),
            **grown,
        )

    def _real_form(self, n_inputs: int, n_outputs: int, n_rows: int = 1) -> Self:
        """The noise on the real form of so many complex columns."""
        self._table(n_inputs, n_outputs, n_rows)
        sides = ((np.repeat(side, 2, -1) if np.ndim(side) else side) / 2 for side in self._sides().values())
        return type(self)(*sides, output_corr=None if self.output_corr is None else real_maps(self.output_corr))

    def _from_real_form(self) -> Self:
        sides = (total_variances(side) if np.ndim(side) else 2 * side for side in self._sides().values())
        return type(self)(*sides, output_corr=None if self.output_corr is None else self.output_corr[..., ::2, ::2])

    def _table(self, n_inputs: int, n_outputs: int, n_rows: int = 1) -> Floats:
        """All variances as (1 or n_rows, Nd + Ny), for work that takes them as the same at every true value."""
        self._check_constant()
        return self._coefficients(n_inputs, n_outputs, n_rows)

    def _check_constant(self) -> None:
        if self.power:
            raise ValueError(
                f"Noise that grows with the signal (power={self.power:.3g}) is not supported here. Give constant "
                "noise, or pass the rows' variances as error_cov where that is taken."
            )

    def _floors(self, n_inputs: int, n_outputs: int) -> Floats:
        if np.shape(self.floor) not in ((), (width := n_inputs + n_outputs,)):
            raise ValueError(f"floor must be a scalar or have shape ({width},), got {np.shape(self.floor)}.")
        return self.floor * np.ones(width)

    def _growth(self, n_inputs: int, n_outputs: int, device: torch.device) -> torch.Tensor | None:
        """The (1, 1, 5, P) table."""
        floor = to_tensor(self._floors(n_inputs, n_outputs), device)[None, None]
        return Growth(self.power + 0 * floor, 0 * floor, floor, 1 + 0 * floor, 0 * floor).table if self.power else None

    def _deviation_factors(self, inputs: Floats, outputs: Floats) -> Floats:
        """(N, P) what the deviations are multiplied by at these true values."""
        return np.hypot(np.hstack([inputs, outputs]), self._floors(inputs.shape[1], outputs.shape[1])) ** self.power

    def _coefficients(self, n_inputs: int, n_outputs: int, n_rows: int = 1) -> Floats:
        """All variances, before any growth."""
        sides = []
        for (name, value), width in zip(self._sides().items(), (n_inputs, n_outputs), strict=True):
            if np.shape(value) not in ((), (width,), (n_rows, width)):
                rows = f" or ({n_rows}, {width})" if n_rows > 1 else ""
                raise ValueError(f"{name} must be a scalar or have shape ({width},){rows}, got {np.shape(value)}.")
            sides.append(np.atleast_2d(value * np.ones(width)))
        square = (n_outputs, n_outputs)
        if self.output_corr is not None and self.output_corr.shape not in (square, (n_rows, *square)):
            rows = f" or {(n_rows, *square)}" if n_rows > 1 else ""
            raise ValueError(f"output_corr must have shape {square}{rows}, got {self.output_corr.shape}.")
        height = n_rows if np.ndim(self.output_corr) == 3 else max(len(side) for side in sides)
        return np.hstack([np.broadcast_to(side, (height, side.shape[1])) for side in sides])

    def _roots(self, n_inputs: int, n_outputs: int, n_rows: int = 1) -> Floats:
        """(1 or n_rows, P, P) lower triangular R, with R Rᵀ the covariance."""
        self._check_constant()
        return self._coefficient_roots(n_inputs, n_outputs, n_rows)

    def _coefficient_roots(self, n_inputs: int, n_outputs: int, n_rows: int = 1) -> Floats:
        deviations = np.sqrt(self._coefficients(n_inputs, n_outputs, n_rows))
        roots = np.tile(np.eye(n_inputs + n_outputs), (len(deviations), 1, 1))
        if self.output_corr is not None:
            roots[:, n_inputs:, n_inputs:] = np.linalg.cholesky(self.output_corr)
        return deviations[..., None] * roots

    def _part(self, dims: Dimensions) -> NoisePart:
        by_regime = 2 in map(np.ndim, self._sides().values()) or np.ndim(self.output_corr) == 3
        kinds = (
            (SharedNoisePart, PerRegimeNoisePart)
            if self.output_corr is None
            else (FullNoisePart, PerRegimeFullNoisePart)
        )
        return kinds[by_regime](dims, tuple(self._coefficients(*dims[1:], dims.n_regimes).max(0) > 0))

    def _fits(self, dims: Dimensions) -> bool:
        return True  # `_table` refuses other shapes, and says which would do.

    def _summary(self, dims: Dimensions, columns: list[str], labels: Ints) -> list[str]:
        deviation = np.sqrt(self._coefficients(*dims[1:], dims.n_regimes))
        heads = ["all regimes"] if len(deviation) == 1 else [f"regime {k}" for k in range(len(deviation))]
        title, table = "Noise deviation", [["column", *heads], *zip(columns, *deviation, strict=True)]
        if self.power:
            title += f", to be multiplied by √(true value² + floor²) to the power {self.power:.4g}"
            table = [[*row, floor] for row, floor in zip(table, ["floor", *self._floors(*dims[1:])], strict=True)]
        lines = [title, align(table, "  ")]
        if self.output_corr is None or dims.n_outputs == 1:
            return lines
        outputs, corr = (
            columns[dims.n_inputs :],
            np.broadcast_to(self.output_corr, (len(heads), dims.n_outputs, dims.n_outputs)).T,
        )
        pairs = [
            [f"{outputs[i]}, {outputs[j]}", *corr[i, j].round(4)]
            for i, j in zip(*np.triu_indices(len(outputs), 1), strict=True)
        ]
        return [*lines, "", "Noise correlation", align([["outputs", *heads], *pairs], "  ")]


def _checked_correlation(value: Any) -> Floats:
    corr = frozen("output_corr", value, (2, 3), "(Ny, Ny) or (rows, Ny, Ny)")
    if corr.shape[-1] == corr.shape[-2]:
        flaws = np.abs(corr - corr.mT).max(), np.abs(np.diagonal(corr, axis1=-2, axis2=-1) - 1).max()
        if max(flaws) < 1e-6 and np.linalg.eigvalsh(corr).min() > 0:
            return corr
    raise ValueError(
        "output_corr must be a symmetric, positive definite matrix with ones on its diagonal. Divide a covariance by "
        "the deviations of its rows and columns, and pass their squares as output_var."
    )
