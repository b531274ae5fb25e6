"""What a segment costs: the sum of squares of total least squares, from running sums of the rows' products."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from jlm._checks import Floats, Ints
from jlm._limits import MAX_RUNNING_SUMS, check_limit

_DEPENDENT = 1e-13  # of a column's sum of squares: with less left of it, it is a function of the columns before it
LEAST_VARIANCE = 1e-13  # of the outputs' mean square, below which the sums have no digits left


class Rows(NamedTuple):
    """A record whose noisy columns all have noise of one variance."""

    z: Floats  # (N, W): the exact terms, the noisy inputs, and the outputs
    n_exact: int
    n_outputs: int

    @property
    def n_terms(self) -> int:
        return self.z.shape[1] - self.n_outputs

    @property
    def is_noisy(self) -> np.ndarray:
        """(W,)."""
        return np.arange(self.z.shape[1]) >= self.n_exact


class Costs:
    """Of the segments [start, end) of a record. With `own_noise` it is -2 log L, and otherwise the sum of squares."""

    def __init__(self, rows: Rows, own_noise: bool, floor: float) -> None:
        self.rows, self.n_rows, self.own_noise, self.floor = rows, len(rows.z), own_noise, floor
        self._pairs = list(combinations_with_replacement(range(rows.z.shape[1]), 2))
        size = len(self._pairs) * self.n_rows
        check_limit("Rows times pairs of columns", size, MAX_RUNNING_SUMS, "Use fewer columns, or split the record.")
        # A plain running sum would round a short segment away late in a long record. The coarse part of each product
        # adds up without any rounding, and the rest is tiny.
        self._coarse, self._fine = np.zeros((2, len(self._pairs), self.n_rows + 1))
        for (i, j), coarse, fine in zip(self._pairs, self._coarse, self._fine, strict=True):
            products = rows.z[:, i] * rows.z[:, j]
            step = 2.0 ** (np.frexp(np.abs(products).sum())[1] - 50)
            rounded = np.round(products / step) * step
            coarse[1:], fine[1:] = rounded.cumsum(), (products - rounded).cumsum()

    @property
    def is_closed_form(self) -> bool:
        """Otherwise a segment takes an eigendecomposition, at some thirty times the cost."""
        n_noisy = self.rows.z.shape[1] - self.rows.n_exact
        return n_noisy <= max(2, self.rows.n_outputs)

    def squares(self, starts: Ints, ends: Ints) -> Floats:
        """For arrays that broadcast: the squared distances of the rows from their best subspace."""
        width, n_exact, n_outputs = self.rows.z.shape[1], self.rows.n_exact, self.rows.n_outputs
        sums = zip(self._pairs, self._coarse, self._fine, strict=True)
        scatter = {pair: (a[ends] - a[starts]) + (b[ends] - b[starts]) for pair, a, b in sums}
        for pivot, least in enumerate([_DEPENDENT * np.abs(scatter[j, j]) for j in range(n_exact)]):
            inverse = 1 / np.where(scatter[pivot, pivot] > least, scatter[pivot, pivot], np.inf)
            for i in range(pivot + 1, width):
                factor = scatter[pivot, i] * inverse
                for j in range(i, width):
                    scatter[i, j] -= factor * scatter[pivot, j]
        noisy = range(n_exact, width)
        if len(noisy) == n_outputs:
            total = sum(scatter[j, j] for j in noisy)
        elif len(noisy) == 2:
            xx, xy, yy = (scatter[pair] for pair in combinations_with_replacement(noisy, 2))
            largest = (xx + yy) / 2 + np.sqrt(np.square((xx - yy) / 2) + xy * xy)
            total = (xx * yy - xy * xy) / np.where(largest > 0, largest, np.inf)
        else:
            matrix = np.stack([np.stack([scatter[min(i, j), max(i, j)] for j in noisy], -1) for i in noisy], -1)
            total = np.linalg.eigvalsh(matrix)[..., :n_outputs].sum(-1)
        return np.maximum(total, 0.0)

    def __call__(self, starts: Ints, ends: Ints) -> Floats:
        squares = self.squares(starts, ends)
        if not self.own_noise:
            return squares
        size = np.maximum(ends - starts, 1) * self.rows.n_outputs
        variance = np.maximum(squares / size, self.floor)
        return size * np.log(variance) + squares / variance

    def of_splits(self, start: int, end: int, min_length: int) -> tuple[Ints, Floats]:
        """Every epoch that leaves both sides of [start, end) long enough, and the cost of both."""
        epochs = np.arange(start + min_length, end - min_length + 1)
        return epochs, self(np.array([start]), epochs) + self(epochs, np.array([end]))
