"""Complex arrays and their real form, in which each column is followed by its imaginary part. See docs/complex.md.

A fit works on the real form, with its coefficients tied as in `real_maps`. A fitted distribution of the inputs, a
gate and the outliers stay in that form, so the true inputs need not be circular.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Numbers = NDArray[Any]  # float64 or complex128


def real_form(values: Numbers) -> Numbers:
    """(..., n) as (..., 2n) real numbers. A cell that lacks one part lacks both."""
    values = np.asarray(values, dtype=complex)
    parts = np.stack([values.real, values.imag], -1)
    parts[np.isnan(values)] = np.nan
    return parts.reshape(*values.shape[:-1], 2 * values.shape[-1])


def from_parts(real: Numbers, imaginary: Numbers) -> Numbers:
    """Unlike `real + 1j * imaginary`, it keeps an infinite part from spoiling the other."""
    values = np.array(real, dtype=complex)
    values.imag = imaginary
    return values


def from_real_form(values: Numbers) -> Numbers:
    return from_parts(values[..., ::2], values[..., 1::2])


def real_maps(matrices: Numbers) -> Numbers:
    """(..., m, n) as the (..., 2m, 2n) maps between real forms: a + ib becomes [[a, -b], [b, a]]."""
    *others, height, width = matrices.shape
    rows = np.stack([real_form(matrices.conj()), real_form(1j * matrices.conj())], -2)
    return rows.reshape(*others, 2 * height, 2 * width)


def from_real_maps(matrices: Numbers) -> Numbers:
    return from_parts(matrices[..., ::2, ::2], matrices[..., 1::2, ::2])


def real_covariance(cov: Numbers) -> Numbers:
    """Of the real form of a circular vector z, from E[z zᴴ]."""
    return real_maps(cov) / 2


def total_variances(variances: Numbers) -> Numbers:
    """E|z|² of each column, from the (..., 2n) variances of the real form."""
    return variances[..., ::2] + variances[..., 1::2]
