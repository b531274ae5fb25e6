"""The noise as users build and read it."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from jlm._checks import Floats, Ints, frozen
from jlm._complex import real_maps, total_variances
from jlm._tensors import to_numpy
from jlm._text import align
from jlm.models._options import Dimensions
from jlm.models._parameters import Parameters
from jlm.models._part import PublicPart
from jlm.models.noise._base import NoisePart
from jlm.models.noise._diagonal import PerRegimeNoisePart, SharedNoisePart
from jlm.models.noise._full import FullNoisePart, PerRegimeFullNoisePart


@dataclass(frozen=True, eq=False)
class Noise(PublicPart):
    """Variances of the measurement noise: σe² on the inputs and σw² on the outputs.

    Each is a scalar, one value per channel, or a 2D array of channel values: one row per regime in a model,
    one row per sample for `joint_ml`. `output_corr` (Ny, Ny) correlates the outputs' noise, and may likewise
    have a first axis for the regimes or samples. On complex data the noise is circular, and a variance is E|e|².
    """

    input_var: Any
    output_var: Any
    output_corr: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for name, value in self._sides().items():
            array = frozen(name, value, (0, 1, 2), "(), (channels,) or (rows, channels)")
            if array.min() < 0:
                raise ValueError(f"{name} is a variance and must not be negative, got {array.min()}.")
            self._set(**{name: array if array.ndim else float(array)})
        if self.output_corr is not None:
            self._set(output_corr=_checked_correlation(self.output_corr))

    def _sides(self) -> dict[str, Any]:
        return {"input_var": self.input_var, "output_var": self.output_var}

    @classmethod
    def _from_parameters(cls, parameters: Parameters, member: int) -> Self:
        """Variances that are equal across channels come back as scalars."""
        variance, corr = to_numpy(parameters.noise_var[member]), parameters.noise_corr
        sides = np.split(variance[0] if len(variance) == 1 else variance, [parameters.coef.shape[3]], axis=-1)
        return cls(
            *(0.0 if not s.size else s.mean() if s.ndim == 1 and np.ptp(s) <= 1e-12 * s.max() else s for s in sides),
            output_corr=None if corr is None else to_numpy(corr[member].squeeze(0)),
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
        """All variances as (1 or n_rows, Nd + Ny)."""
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
        deviations = np.sqrt(self._table(n_inputs, n_outputs, n_rows))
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
        return kinds[by_regime](dims, tuple(self._table(dims.n_inputs, dims.n_outputs, dims.n_regimes).max(0) > 0))

    def _fits(self, dims: Dimensions) -> bool:
        return True  # `_table` refuses other shapes, and says which would do.

    def _summary(self, dims: Dimensions, columns: list[str], labels: Ints) -> list[str]:
        deviation = np.sqrt(self._table(dims.n_inputs, dims.n_outputs, dims.n_regimes))
        heads = ["all regimes"] if len(deviation) == 1 else [f"regime {k}" for k in range(len(deviation))]
        lines = ["Noise deviation", align([["column", *heads], *zip(columns, *deviation, strict=True)], "  ")]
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
