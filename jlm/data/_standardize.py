"""Bringing data to standard units, and refusing those from which no Θ can be had."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from jlm._checks import Floats, Ints
from jlm._naming import column_name, label
from jlm._tensors import CPU, circular, diagonal, eigh, slices, to_numpy, to_tensor
from jlm.data._noise_ratio import NoiseRatio
from jlm.data._samples import Samples
from jlm.data._signal_sizes import SignalSizes, precise_mean
from jlm.data._standardized import LEAST_WIDTH, StandardizedData, complete_rows, restricted

_ROUNDING = 1e-14  # a column whose deviation is this fraction of its size is constant
_COLLINEAR = 1e-12  # the smallest eigenvalue allowed in the inputs' correlation matrix
_SCALE_RANGE = 1e100  # squares of values beyond this, or its inverse, leave too little of float64's range
_GROSS_CELL = 4.0  # robust deviations from the median beyond which a row takes no part in the starts
_BACKGROUND_WIDTH = 2.0  # robust deviations; wide, so that every regime is denser wherever it lives
_QUARTILES = (0.25, 0.5, 0.75)
_NORMAL_IQR = 1.349
_CONSTANT_BIN = math.sqrt(2 * math.pi) * LEAST_WIDTH  # a constant input then has one density in regimes and background
_EQUAL_NOISE = NoiseRatio()


def standardize(
    X: Floats,
    Y: Floats,
    *,
    intercept: bool,
    centred: bool = True,
    least_squares: bool = False,
    noise_ratio: NoiseRatio = _EQUAL_NOISE,
    noise_var: Floats | None = None,
    per_channel: bool = False,
    noise_power: float = 0.0,
    trim: float = 0.0,
    outliers: bool = False,
    first: np.ndarray | None = None,
    weight: Floats | None = None,
    labels: Ints | None = None,
    errors: Floats | None = None,
    groups: Ints | None = None,
    is_complex: bool = False,
    device: torch.device = CPU,
) -> StandardizedData:
    """Standardise X (B, N, Nd) and Y (B, N, Ny), and refuse inputs from which no Θ can be had.

    `noise_var` (P,) holds known variances. Otherwise the noise is isotropic in the user's units, with
    `noise_ratio` between inputs and outputs, or `per_channel`, isotropic in standard units. With a share of rows to
    `trim`, the units are medians and robust deviations, and with `outliers` those give their background too.
    An intercept lets the columns be `centred`. For `least_squares`, the inputs may be all but collinear.
    With a `noise_power`, the variances and their ratio are those at a true value of 1. If the data `is_complex`,
    everything is given in its real form.
    """
    samples = Samples.from_arrays(X, Y, first, weight, labels, device, errors, groups)
    z, n_inputs = samples.z[:, :-1], samples.n_inputs
    n_parts, pooled = 1 + is_complex, _pooled if is_complex else torch.abs
    middle, spread = _mean_and_deviation(samples, n_parts)
    spread = pooled(spread)
    constant = _check_columns(pooled(middle)[:, ::n_parts], spread[:, ::n_parts], n_inputs // n_parts, intercept)
    constant = tuple(j for j in range(n_inputs) if j // n_parts in constant)
    start_weight, near_constant = complete_rows(samples), None
    if trim:
        middle, robust_spread = _median_and_deviation(samples)
        distance = (z - middle[..., None]).abs_().mul_(samples.weighted(_observed(samples).expand_as(z)) > 0)
        # A column such as a rare indicator has no spread between its quartiles, and its other values are no errors.
        robust_spread = pooled(robust_spread)
        spread = torch.where(robust_spread > 0, robust_spread, pooled(distance.amax(2)))
        flat = (robust_spread == 0)[:, :n_inputs] & (spread > 0)[:, :n_inputs]
        near_constant = flat if flat.any() and outliers else None
        if outliers:
            start_weight = restricted(start_weight, (distance <= _GROSS_CELL * spread[..., None]).all(1), n_inputs)

    center = middle if intercept and centred else torch.zeros_like(middle)
    if noise_power and intercept and centred:
        center = precise_mean(samples, noise_power)
    size = pooled(middle)
    scale = spread if intercept else spread.hypot(size)
    scale = torch.where(scale > _ROUNDING * size, scale, size)
    # An output that is all zeros has no size of its own.
    scale = torch.where(scale > 0, scale, scale.amax(1, keepdim=True))
    if samples.missing is not None:
        z += samples.missing * middle[..., None]
    if intercept:
        z -= center[..., None]
    z /= scale[..., None]
    middle = (middle - center) / scale
    if len(varied := [j for j in range(n_inputs) if j not in constant]) > n_parts:
        tolerance = _ROUNDING * (1 + (center / scale).abs().max()) if least_squares else _COLLINEAR**0.5
        _check_collinearity(samples.x, varied, middle[:, :n_inputs], start_weight, float(tolerance), n_parts)

    background = None
    if outliers:
        width = torch.where(spread > 0, spread / scale, 1.0)
        background = torch.stack([middle, _BACKGROUND_WIDTH * width], 1)
        background[:, 1, constant] = _CONSTANT_BIN / math.pi
    sizes, noise_scale = None, scale
    if noise_power:
        sizes = SignalSizes.measured(samples, -center / scale)
        noise_scale = scale / (sizes.typical * scale) ** noise_power
        if not per_channel:
            sizes = sizes.tied([n_inputs, Y.shape[2]] if noise_ratio.estimated else [samples.n_columns], scale)
    if noise_var is None:
        shape = _noise_shape(noise_scale, noise_ratio, n_inputs, per_channel)
    else:
        shape = to_tensor(noise_var, device) / noise_scale.square()
    if samples.errors is not None:
        samples = replace(samples, errors=samples.errors / (scale[:, None] * scale[..., None])[..., None])
    unit = torch.full_like(scale[:, :1], 1.0 if weight is None else min(1.0, weight[weight > 0].mean()))
    constants = (intercept, center, scale, shape, unit, background, start_weight, trim, near_constant)
    data = StandardizedData(
        samples.with_products(),
        *constants,
        constant_inputs=constant,
        typical_errors=samples.typical_errors(),
        signal_sizes=sizes and sizes.table,
        is_complex=is_complex,
    )
    if not outliers:
        return data
    narrowest = 2 * data.resolution(slice(samples.n_columns))
    narrowest[:, constant] = _CONSTANT_BIN
    return replace(data, narrowest_bin=narrowest)


def _pooled(sizes: Tensor) -> Tensor:
    """(B, P) with both parts of each complex column given their root mean square."""
    return (sizes[:, ::2].hypot(sizes[:, 1::2]) / math.sqrt(2)).repeat_interleave(2, 1)


def _noise_shape(scale: Tensor, ratio: NoiseRatio, n_inputs: int, per_channel: bool) -> Tensor:
    """(B, P) variances in standard units, at which the residuals are about as large as the data."""
    given = to_tensor(ratio.variances(n_inputs, scale.shape[1] - n_inputs), scale.device)
    shape = (given > 0).double().expand_as(scale) if per_channel else given * (scale.amax(1, True) / scale).square()
    sides = shape.tensor_split([n_inputs], 1)
    least = [
        pad(side.where(side > 0, torch.inf), (0, 1), value=torch.inf).amin(1, True).nan_to_num(posinf=0.0)
        for side in sides
    ]
    if ratio.estimated:  # The first guess must not depend on the units.
        return torch.cat([side / level for side, level in zip(sides, least, strict=True)], 1)
    return shape / torch.maximum(*least)


def _observed(samples: Samples) -> Tensor:
    everything = torch.ones((), dtype=torch.bool, device=samples.z.device)
    return everything if samples.missing is None else ~samples.missing


def _mean_and_deviation(samples: Samples, n_parts: int) -> tuple[Tensor, Tensor]:
    z = samples.z[:, :-1]
    runs = list(slices(samples.n_rows, samples.n_sets * samples.n_columns))
    if samples.missing is None and samples.weight is None:
        mean = z.mean(2, keepdim=True)
        squares = sum((z[..., run] - mean).square_().sum(2) for run in runs)
        return mean[..., 0], (squares / samples.n_rows).sqrt()  # type: ignore[union-attr]
    weight = samples.weighted(_observed(samples).expand_as(z).double())
    total = weight.sum(2, keepdim=True)
    if (total == 0).any():
        column = column_name(int((total == 0).nonzero()[0, 1]) // n_parts, samples.n_inputs // n_parts)
        raise ValueError(f"{column} has no value in any row that counts. Remove that column.")
    mean = (z * weight).sum(2, keepdim=True) / total
    return mean[..., 0], ((z - mean).square_().mul_(weight).sum(2) / total[..., 0]).sqrt()


def _median_and_deviation(samples: Samples) -> tuple[Tensor, Tensor]:
    z, quartiles = samples.z[:, :-1], []
    for column in (slice(j, j + 1) for j in range(samples.n_columns)):  # Sorting takes several copies.
        weight = None if samples.weight is None else samples.weight[:, None]
        if samples.missing is not None:
            weight = samples.weighted((~samples.missing[:, column]).double())
        weights = None if weight is None else to_numpy(weight)
        quartiles.append(np.quantile(to_numpy(z[:, column]), _QUARTILES, 2, weights=weights, method="inverted_cdf"))
    low, median, high = to_tensor(np.concatenate(quartiles, 2), z.device)
    return median, (high - low) / _NORMAL_IQR


def _check_columns(mean: Tensor, deviation: Tensor, n_inputs: int, intercept: bool) -> tuple[int, ...]:
    """Returns the input that is constant, if one may be."""
    size = deviation.maximum(mean.abs())
    extreme = ~(size < _SCALE_RANGE) | ((size > 0) & (size < 1 / _SCALE_RANGE))
    if extreme.any():
        column = column_name(int(extreme.nonzero()[0, 1]), n_inputs)
        raise ValueError(f"{column} is too large or too small to square. Rescale it into 1e-100..1e100.")
    constant = (deviation <= _ROUNDING * mean.abs())[:, :n_inputs].any(0).nonzero()[:, 0].tolist()
    for place, column in enumerate(constant):
        if intercept or place or (mean[:, column] == 0).any():
            offset = (
                "fit_intercept=True already gives" if intercept else f"column {label('X', constant[0])} already gives"
            )
            reason = "it is zero" if (mean[:, column] == 0).any() else f"{offset} each regime an offset"
            remedy = "Remove it" + ", and pass X=None for switching means alone" * (n_inputs == 1)
            raise ValueError(
                f"{column_name(column, n_inputs)} is constant, and says nothing about Θ: {reason}. {remedy}."
            )
    return tuple(constant)


def _check_collinearity(
    x: Tensor, columns: list[int], middle: Tensor, weight: Tensor | None, tolerance: float, n_parts: int
) -> None:
    """`tolerance` is the least singular value of the centred columns, at unit length."""
    if weight is not None:
        middle = (x @ weight[..., None])[..., 0] / weight.sum(1, keepdim=True)

    def centred() -> Iterator[Tensor]:
        for run in slices(x.shape[2], x.shape[0] * x.shape[1]):
            block = x[..., run] - middle[..., None]
            block = block if weight is None else block * weight[:, None, run].sqrt()
            yield block if len(columns) == x.shape[1] else block[:, columns]

    scatter = reduce(torch.add, (block @ block.mT for block in centred()))
    scatter = circular(scatter) if n_parts == 2 else scatter
    deviation = diagonal(scatter).sqrt()[..., None]
    values, vectors = eigh(scatter / deviation / deviation.mT)
    dependent = values[:, 0] < _COLLINEAR
    if dependent.any() and tolerance**2 < _COLLINEAR / 2:  # The scatter has lost the digits that would tell.
        triangles = [torch.linalg.qr((block / deviation).mT, mode="r").R for block in centred()]
        dependent &= torch.linalg.svdvals(torch.cat(triangles, 1))[:, -1] < tolerance
    if dependent.any():
        involved = sorted({columns[j] // n_parts for j in (vectors[dependent][0, :, 0].abs() > 1e-4).nonzero()[:, 0]})
        shown = ", ".join(label("X", j) for j in involved)
        raise ValueError(
            f"Columns [{shown}] of X are collinear (one is a linear function of the others), so their coefficients "
            "cannot be told apart. Remove one of them; if they add up to a constant, an intercept takes its place."
        )
