"""Signals in units in which every noisy channel has the same noise."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from jlm._checks import Floats, Ints
from jlm.signals._structure import Structure, delayed, positions


@dataclass(frozen=True, eq=False)
class Record:
    """Each sample is a row of the regression, except the first `skipped` of a sequence, which only serve as lags."""

    structure: Structure
    z: Floats  # (channels, N)
    position: Ints  # (N,) in the sample's sequence
    skipped: int
    noisy: np.ndarray  # (channels,)
    center: Floats  # (channels,), zeros without an intercept
    scale: Floats  # (channels,)

    @classmethod
    def of(cls, structure: Structure, u: Floats, y: Floats, first: np.ndarray, noise_shape: Floats) -> Self:
        """From u (N, Nu) and y (N, Ny), flags of the samples that open a sequence, and variances up to a factor."""
        z = np.vstack([u.T, y.T, np.ones((int(structure.intercept), len(y)))])
        center, deviation = np.zeros(len(z)), np.sqrt(np.r_[noise_shape, [0.0] * structure.intercept])
        if structure.intercept:
            center[:-1] = z[:-1].mean(1)
        z = np.ascontiguousarray(z - center[:, None])
        reach = np.abs(z).max(1)
        unit = (reach[structure.outputs] / deviation[structure.outputs]).max() or 1.0
        scale = np.where(deviation > 0, unit * deviation, np.where(reach > 0, reach, 1.0))
        return cls(structure, z / scale[:, None], positions(first), structure.depth, deviation > 0, center, scale)

    @cached_property
    def is_row(self) -> np.ndarray:
        return self.position >= self.skipped

    @cached_property
    def rows(self) -> Ints:
        return np.flatnonzero(self.is_row)

    @property
    def openings(self) -> np.ndarray:
        """(n,) which of the rows open a sequence."""
        return self.position[self.rows] == self.skipped

    @cached_property
    def noise_mask(self) -> Floats:
        return self.structure.noise_mask(self.noisy)

    @property
    def noise_depth(self) -> int:
        """The longest lag at which rows may share noise."""
        lags = self.structure.terms[0]
        return int(lags[self.noise_mask[self.structure.terms] > 0].max(initial=0))

    @cached_property
    def regressors(self) -> Floats:
        """(q, N)."""
        return self.terms_of(self.z)

    def terms_of(self, signals: Floats) -> Floats:
        return np.array([delayed(signals[channel], lag) for lag, channel in zip(*self.structure.terms, strict=True)])

    def to_samples(self, values: np.ndarray) -> np.ndarray:
        """From a value for each row to one for each sample. Those that are no rows take that of their first row."""
        return values[np.cumsum(self.is_row) - self.is_row]

    def part(self, rows: Ints) -> tuple[Self, Ints]:
        """The record of some long stretches of the rows, and the samples that it holds."""
        samples = np.unique(self.rows[rows, None] - np.arange(self.skipped + 1))
        first = (np.diff(samples, prepend=-2) > 1) | (self.position[samples] == 0)
        return replace(self, z=self.z[:, samples], position=positions(first)), samples

    def with_noise_ratio(self, ratio: float) -> Self:
        """That of every input to the first output."""
        inputs, scale, noisy = slice(self.structure.n_inputs), self.scale.copy(), self.noisy.copy()
        noisy[inputs] = ratio > 0
        if ratio:
            scale[inputs] = scale[inputs.stop] * np.sqrt(ratio)
        return replace(self, z=self.z * (self.scale / scale)[:, None], noisy=noisy, scale=scale)

    def with_intercept(self) -> Self:
        return replace(
            self,
            structure=replace(self.structure, intercept=True),
            z=np.vstack([self.z, np.ones_like(self.z[:1])]),
            noisy=np.r_[self.noisy, False],
            center=np.r_[self.center, 0.0],
            scale=np.r_[self.scale, 1.0],
        )

    # The user's units

    @cached_property
    def _to_user(self) -> Floats:
        """(q, q) takes an output's coefficients to the user's units of the terms."""
        channels = self.structure.terms[1]
        matrix = np.diag(1 / self.scale[channels])
        matrix[-1] -= self.center[channels] / self.scale[channels]
        return matrix

    def to_user_maps(self, n_regimes: int) -> Floats:
        """(p, p) the derivative of `user_coef`."""
        return block_diag(*(scale * self._to_user for scale in np.tile(self.scale[self.structure.outputs], n_regimes)))

    def user_coef(self, coef: Floats) -> Floats:
        """(K, Ny, q), with any intercept last."""
        outputs = self.structure.outputs
        result = self.scale[outputs, None] * coef @ self._to_user.T
        result[..., -1] += self.center[outputs]
        return result

    def standard_coef(self, coef: Floats) -> Floats:
        outputs, channels = self.structure.outputs, self.structure.terms[1]
        result = coef * self.scale[channels]
        result[..., -1] += coef @ self.center[channels] - self.center[outputs]
        return result / self.scale[outputs, None]

    def user_signals(self, z: Floats) -> tuple[Floats, Floats]:
        """u (N, Nu) and y (N, Ny)."""
        signals = z.T * self.scale + self.center
        return signals[:, : self.structure.n_inputs].copy(), signals[:, self.structure.outputs].copy()

    def user_variances(self, variance: float) -> Floats:
        """(Nu + Ny,)."""
        return (variance * self.noisy * self.scale**2)[: self.structure.outputs.stop]
