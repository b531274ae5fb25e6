"""A batch of data sets in the layout that the engine reads."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from jlm._checks import Floats, Ints
from jlm._tensors import CPU, join, slices, times_rows, to_numpy, to_tensor

# Pairwise products grow with the square of the width; past this, residuals are cheaper unless used very often.
_MAX_PRODUCT_COLUMNS = 10
_MAX_CACHED_PRODUCTS = 2**23


@cache
def _pair_maps(size: int, device: torch.device) -> Tensor:
    """(F, size²) map from the upper triangle of a symmetric matrix to all its entries."""
    rows, columns = np.triu_indices(size)
    spread = np.zeros((len(rows), size, size))
    spread[range(len(rows)), rows, columns] = spread[range(len(rows)), columns, rows] = 1.0
    with torch.inference_mode(False):  # It outlives the fit, and autograd may meet it later.
        return to_tensor(spread, device).flatten(1)


def pairwise_products(z: Tensor) -> Tensor:
    """(B, r, n) to the (B, r(r+1)/2, n) products of its rows, upper triangle first."""
    size = z.shape[1]
    products = z.new_empty(len(z), size * (size + 1) // 2, z.shape[2])
    for i, part in enumerate(products.split(list(range(size, 0, -1)), dim=1)):
        torch.mul(z[:, i : i + 1], z[:, i:], out=part)
    return products


@dataclass(frozen=True, eq=False)
class Samples:
    """B data sets of N rows. A single data set serves any number of models at once."""

    z: Tensor  # (B, P + 1, N): inputs, outputs and a row of ones; missing cells hold 0
    n_inputs: int
    first: Tensor  # (N,) the row opens a sequence
    missing: Tensor | None = None  # (B, P, N)
    weight: Tensor | None = None  # (B, N)
    labels: Tensor | None = None  # (B, N), -1 where unknown
    errors: Tensor | None = None  # (B, P, P, N) the known covariance of each row's errors
    cached_products: Tensor | None = None  # (B, F, N)
    groups: Tensor | None = None  # (N,) rows with the same number share their regime

    @classmethod
    def from_arrays(
        cls,
        X: Floats,
        Y: Floats,
        first: np.ndarray | None = None,
        weight: Floats | None = None,
        labels: Ints | None = None,
        device: torch.device = CPU,
        errors: Floats | None = None,
        groups: Ints | None = None,
    ) -> Self:
        """X is (B, N, Nd) and Y (B, N, Ny); weights and labels are (N,) or (B, N), and errors (N, P, P)."""
        n_sets, n_rows, n_inputs = X.shape
        z = np.empty((n_sets, n_inputs + Y.shape[2] + 1, n_rows))
        z[:, :n_inputs], z[:, n_inputs:-1], z[:, -1] = X.mT, Y.mT, 1.0
        missing = np.isnan(z[:, :-1])
        if has_gaps := missing.any():
            z[:, :-1][missing] = 0.0

        def per_row(values: np.ndarray | None) -> Tensor | None:
            return None if values is None else to_tensor(values, device).expand(n_sets, n_rows)

        return cls(
            torch.from_numpy(z).to(device),
            n_inputs,
            to_tensor(np.arange(n_rows) == 0 if first is None else first, device),
            to_tensor(missing, device) if has_gaps else None,
            per_row(weight),
            per_row(labels),
            None if errors is None else to_tensor(np.moveaxis(errors, 0, 2), device).expand(n_sets, -1, -1, -1),
            groups=None if groups is None else to_tensor(groups, device),
        )

    @property
    def n_sets(self) -> int:
        return self.z.shape[0]

    @property
    def n_columns(self) -> int:
        return self.z.shape[1] - 1

    @property
    def n_rows(self) -> int:
        return self.z.shape[2]

    @property
    def total_weight(self) -> Tensor:
        """(B,)."""
        return self.z.new_full((self.n_sets,), self.n_rows) if self.weight is None else self.weight.sum(1)

    @property
    def x(self) -> Tensor:
        return self.z[:, : self.n_inputs]

    @property
    def is_narrow(self) -> bool:
        return self.n_columns <= _MAX_PRODUCT_COLUMNS

    def products_pay(self, n_uses: int) -> bool:
        """Whether the pairwise products are worth forming for so many Gaussians."""
        return self.is_narrow or (self.n_columns <= 2 * _MAX_PRODUCT_COLUMNS and n_uses >= self.n_columns**2 // 2)

    @cached_property
    def grouping(self) -> tuple[Tensor, Tensor]:
        """Each row's (N,) group, numbered from 0 without gaps, and each group's first row."""
        assert self.groups is not None
        _, first, number = np.unique(to_numpy(self.groups), return_index=True, return_inverse=True)
        return to_tensor(number, self.z.device), to_tensor(first, self.z.device)

    @cached_property
    def same_gaps(self) -> bool:
        """Every row lacks the same cells, as when a prediction lacks all outputs."""
        return self.missing is None or bool((self.missing == self.missing[..., :1]).all())

    @cached_property
    def most_gaps(self) -> int:
        """In one row."""
        return 0 if self.missing is None else int(self.missing.sum(1).max())

    @property
    def products(self) -> Tensor:
        return pairwise_products(self.z) if self.cached_products is None else self.cached_products

    def typical_errors(self) -> Tensor | None:
        """(B, P) the median of each column's error variances, among those that are not zero."""
        if self.errors is None:
            return None
        variances = self.errors.diagonal(0, 1, 2)
        return variances.where(variances > 0, torch.nan).nanmedian(1).values.nan_to_num()

    def with_products(self) -> Self:
        """Keep the pairwise products, where they are small enough to be worth it."""
        if (
            self.cached_products is None
            and self.is_narrow
            and self.z.numel() * (self.n_columns + 2) // 2 <= _MAX_CACHED_PRODUCTS
        ):
            return replace(self, cached_products=self.products)
        return self

    def _map(self, function: Callable[[Tensor], Tensor], rows: Tensor | slice = slice(None)) -> Self:
        fields = (self.missing, self.weight, self.labels, self.errors, self.cached_products)
        rest: Any = [None if field is None else function(field) for field in fields]
        rest.append(None if self.groups is None else self.groups[rows])
        return type(self)(function(self.z), self.n_inputs, self.first[rows], *rest)

    def sets(self, index: Tensor | slice) -> Self:
        return self if self.n_sets == 1 else self._map(lambda field: field[index])

    def rows(self, index: Tensor | slice) -> Self:
        if isinstance(index, slice) and index == slice(0, self.n_rows):
            return self
        return self._map(lambda field: field[..., index], index)

    def of_inputs(self) -> Self:
        """Rows that have no outputs, which is cheaper than outputs that are missing."""
        x = slice(self.n_inputs)
        missing = None if self.missing is None or not self.missing[:, x].any() else self.missing[:, x]
        z, errors = torch.cat([self.x, self.z[:, -1:]], 1), None if self.errors is None else self.errors[:, x, x]
        return replace(self, z=z, missing=missing, errors=errors, labels=None, cached_products=None)

    def without_outputs(self) -> Self:
        return self.without(slice(self.n_inputs, None))

    def without(self, columns: slice) -> Self:
        """With those columns missing."""
        missing = torch.zeros_like(self.z[:, :-1], dtype=torch.bool) if self.missing is None else self.missing.clone()
        missing[:, columns] = True
        return replace(self, missing=missing)

    def repeated(self, n_sets: int) -> Self:
        """A single data set as `n_sets` views of itself."""
        return self._map(lambda field: field.expand(n_sets, *field.shape[1:]))

    def weighted(self, values: Tensor) -> Tensor:
        """(M, K, n) values times the weight of their row."""
        return values if self.weight is None else values * self.weight[:, None]

    def total(self, values: Tensor) -> Tensor:
        """The weighted sum over rows of (M, n) values."""
        return (values if self.weight is None else values * self.weight).sum(-1)

    def quadratic_forms(self, matrices: Tensor) -> Tensor:
        """zᵀ Q z for (M, K, P + 1, P + 1) matrices, as (M, K, n). For narrow data."""
        spread = _pair_maps(self.n_columns + 1, self.z.device)
        return times_rows(matrices.flatten(2) @ spread.T, self.products)

    def scatter(self, weights: Tensor) -> Tensor:
        """Σ weight · z zᵀ for (M, K, n) weights, as (M, K, P + 1, P + 1)."""
        size = self.n_columns + 1
        if self.products_pay(weights.shape[1]):
            cost = 1 if self.cached_products is not None else size * self.n_sets
            runs = slices(self.n_rows, cost)
            sums = [times_rows(weights[..., run], self.rows(run).products.mT) for run in runs]
            flat = sum(sums[1:], sums[0]) @ _pair_maps(size, self.z.device)
            return flat.unflatten(-1, (size, size))
        scatters = []
        for weight in weights.unbind(1):
            parts = ((self.z[..., run], weight[:, None, run]) for run in slices(self.n_rows, size))
            scatters.append(sum(times_rows(z * w, z.mT) for z, w in parts))
        return torch.stack(scatters, 1)  # type: ignore[arg-type]

    def squared_norms(self, maps: Tensor) -> Tensor:
        """‖T z‖² for (M, K, r, P + 1) maps T, as (M, K, n)."""
        flat = maps.flatten(1, 2)
        images = (times_rows(flat, self.z[..., run]) for run in slices(self.n_rows, flat[..., 0].numel()))
        squares = (image.square_().unflatten(1, maps.shape[1:3]) for image in images)
        return join([each[:, :, 0] if maps.shape[2] == 1 else each.sum(2) for each in squares], 2)
