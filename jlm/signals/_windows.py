"""The samples around each row, and what they say of their own noise before any system is known."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jlm._checks import Floats
from jlm.signals._projection import RIDGE
from jlm.signals._record import Record


class Windows:
    """All channels of the samples that each row and the `memory` rows before it hold, oldest first."""

    def __init__(self, record: Record, memory: int) -> None:
        self._record, self.memory, n_channels = record, memory, len(record.z)
        self._length = memory + record.structure.depth + 1
        padded = np.pad(record.z.T, ((self._length - 1, 0), (0, 0)))
        self.values = sliding_window_view(padded.ravel(), self._length * n_channels)[::n_channels][
            record.rows
        ]  # (n, W)

    @cached_property
    def _regressions(self) -> list[tuple[np.ndarray, Floats, Floats, Floats]]:
        """For each number of rows in a context: its noisy givens, and the eigenvectors of their precision."""
        record, structure = self._record, self._record.structure
        position = record.position[record.rows]
        whole = self.values[position >= min(record.skipped + self.memory, np.median(position))]
        moments = whole.T @ whole / len(whole)
        moments += np.diag(np.where(moments.diagonal() > 0, RIDGE * moments.diagonal(), 1.0))
        time, channel = np.divmod(np.arange(len(moments)), len(record.z))
        is_output, found = (channel >= structure.n_inputs) & (channel < structure.outputs.stop), []
        for oldest in range(self.memory, -1, -1):
            given = (time >= oldest) & ~(is_output & (time >= oldest + structure.depth))
            noisy = given & (record.noise_mask[-1, channel] > 0)
            precision = np.zeros((noisy.sum(), len(moments)))
            precision[:, given] = np.linalg.inv(moments[np.ix_(given, given)])[noisy[given]]
            values, vectors = np.linalg.eigh(precision[:, noisy])
            values, rotated = values.clip(min=0.0), vectors.T @ precision
            rotated[:, noisy] = (
                values[:, None] * vectors.T
            )  # The same but for rounding, which could make a share above 1.
            found.append((noisy, values, vectors, rotated))
        return found

    def noise_shares(self, variance: float) -> Iterator[Floats]:
        """(W, W) the expected noise in the givens of a context of 1, 2, ... rows, as a linear function of them.

        The givens are its inputs, and the outputs before its first row. Only their
        second moments are used. Noise cannot be more than all of any combination of them.
        """
        for noisy, values, vectors, rotated in self._regressions:
            shares = np.zeros((len(noisy), len(noisy)))
            shares[noisy] = vectors / np.maximum(1 / variance, values) @ rotated
            yield shares
