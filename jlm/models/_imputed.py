"""Gaussians on wide rows with scattered gaps, where almost every row has a pattern of its own."""

from collections.abc import Iterator

import torch
from torch import Tensor

from jlm._tensors import times_rows
from jlm.data import Samples
from jlm.models._components import HALF_LOG_2PI, Components
from jlm.models._densities import Gaussians

_FEWEST_COLUMNS = 7  # narrower rows share a few patterns
_MOST_GAPS = 32  # in one row
_MAX_TRANSFORM = 1e4  # The precision matrix squares it, and a log-density then loses 1e-8.


def _by_count(missing: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """For each number m of gaps in (P, n) flags: the (r,) rows that have so many, and the (m, r) columns they lack."""
    counts = missing.sum(0)
    for count in counts[counts > 0].unique().tolist():
        rows = (counts == count).nonzero()[:, 0]
        yield rows, missing.T[rows].nonzero()[:, 1].view(-1, count).T


def _invert(matrices: Tensor) -> Tensor:
    """Invert (M, C, m, m, r) positive definite matrices in place, by Gauss-Jordan. Returns their log-determinants.

    Elementwise work along the r rows is many times faster than a LAPACK call for each tiny matrix.
    """
    log_determinant = torch.zeros_like(matrices[:, :, 0, 0])
    for j in range(matrices.shape[2]):
        column = matrices[:, :, :, j].clone()
        pivot = column[:, :, j : j + 1]
        log_determinant += pivot[:, :, 0].log()
        matrices[:, :, :, j], matrices[:, :, j, j] = 0.0, 1.0
        row = matrices[:, :, j] / pivot
        matrices.addcmul_(column[:, :, :, None], row[:, :, None], value=-1.0)
        matrices[:, :, j] = row
    return log_determinant


class Imputed(Gaussians):
    """The missing cells take their expected values, from the block of the precision matrix that belongs to them."""

    def __init__(self, components: Components, rows: Samples) -> None:
        super().__init__(components, rows)
        assert rows.missing is not None
        self.whitening, z, size = components.whitening, rows.z[0], rows.n_columns + 1
        transform = self.whitening.transform
        precision = transform[:, :, :-1].mT @ transform[:, :, :-1]
        pull = times_rows(precision.flatten(1, 2), rows.z).view(*precision.shape[:2], -1)
        filled, precision = z.flatten().repeat(*pull.shape[:2], 1), precision.flatten(2)
        self.log_peak = self.whitening.log_peak.repeat(1, 1, rows.n_rows)
        self._spreads: list[tuple[Tensor, Tensor, Tensor]] = []  # rows, places in the covariance, and their entries
        for some, columns in _by_count(rows.missing[0]):
            cells, pairs = columns * rows.n_rows + some, columns[:, None] * size + columns
            spread = precision[..., pairs]
            self.log_peak[..., some] += len(columns) * HALF_LOG_2PI - _invert(spread) / 2
            filled.index_add_(2, cells.flatten(), (spread * pull[:, :, None, cells]).sum(3).flatten(2), alpha=-1.0)
            self._spreads.append((some, pairs.flatten(), spread))
        self._u = transform @ filled.unflatten(2, z.shape)

    @staticmethod
    def serves(rows: Samples) -> bool:
        """For one data set in standard units. The components must suit it too."""
        if rows.missing is None or rows.n_sets > 1 or rows.n_columns < _FEWEST_COLUMNS or rows.errors is not None:
            return False
        return not rows.same_gaps and rows.most_gaps <= _MOST_GAPS

    @staticmethod
    def suits(components: Components) -> bool:
        transform = components.whitening.transform
        return not transform.requires_grad and not (transform.abs() > _MAX_TRANSFORM).any()

    @classmethod
    def row_cost(cls, n_components: int, rows: Samples) -> int:
        return n_components * max(2, rows.n_columns // 12)  # Each number of gaps costs its calls: long runs pay.

    def whitened(self) -> Tensor:
        return self._u

    def squares(self, entries: slice) -> Tensor:
        return self._u[:, :, entries].square().sum(2)

    def moments(self, weights: Tensor, gap_weights: Tensor | None = None) -> Tensor:
        transform, gap_weights = self.whitening.transform, weights if gap_weights is None else gap_weights
        unseen = transform.new_zeros(transform.shape).flatten(2)
        for some, pairs, spread in self._spreads:
            unseen.index_add_(2, pairs, (spread * gap_weights[:, :, None, None, some]).flatten(2))
        return (self._u * weights[:, :, None]) @ self._u.mT + transform @ unseen.view_as(transform) @ transform.mT

    def expected_inputs(self) -> Tensor:
        return self.components.mean + self.whitening.gain @ self._u[:, :, :-1]
