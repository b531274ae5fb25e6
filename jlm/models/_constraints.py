"""Coefficients that are shared, tied or zero. See "Constraints" in docs/structure.md."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any, Self

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from jlm._checks import Ints, as_floats, check_count, check_n_regimes
from jlm._limits import MAX_COLUMNS, MAX_INFORMATION_PARAMETERS, check_limit
from jlm._tensors import TINY, diagonal, divide, ridged, to_tensor

FREE, ZERO = -1, 0


def _numbered(pattern: Ints) -> Ints:
    """Each entry's parameter, numbered in order of first appearance, or -1 for a zero."""
    flat = np.where(pattern.ravel() == FREE, -1 - np.arange(pattern.size), pattern.ravel())
    _, first, owner = np.unique(flat[flat != ZERO], return_index=True, return_inverse=True)
    numbers = np.full(pattern.size, -1)
    numbers[flat != ZERO] = first.argsort().argsort()[owner]
    return numbers.reshape(pattern.shape)


def _real_form(owner: Ints, intercept: bool) -> tuple[Ints, Ints]:
    """The parameters of the real form of complex maps, and the (Ny, terms) signs with which they enter it."""
    n_regimes, n_outputs, n_terms = owner.shape
    blocks = (owner >= 0)[:, :, None, :, None] * (2 * owner[:, :, None, :, None] + np.array([[1, 2], [2, 1]])[:, None])
    kept = slice(2 * n_terms - intercept)  # The constant term has no imaginary part.
    signs = np.tile([[1, -1], [1, 1]], (n_outputs, n_terms))
    return _numbered(blocks.reshape(n_regimes, 2 * n_outputs, -1)[..., kept]), signs[:, kept]


def _checked_pattern(coef_pattern: Any, shape: tuple[int, int, int], any_order: bool) -> Ints:
    pattern = as_floats("coef_pattern", FREE if coef_pattern is None else coef_pattern)
    if not ((pattern >= FREE) & (pattern < 2**53) & (pattern == pattern.round())).all():
        raise ValueError(
            "coef_pattern must hold whole numbers: -1 for free, 0 for zero, and equal positive ones to tie."
        )
    n_regimes = len(pattern) if any_order and pattern.ndim == 3 and len(pattern) > 1 else max(shape[0], 2 * any_order)
    try:
        return np.broadcast_to(pattern.astype(np.int64), (n_regimes, *shape[1:]))
    except ValueError:
        raise ValueError(
            f"coef_pattern has shape {pattern.shape}, which does not broadcast to {shape}: regimes, outputs, and the "
            "inputs followed by the intercept if one is fitted."
        ) from None


def shared_terms(shared_coef: Any, n_inputs: int, intercept: bool, names: Sequence[Any] | None) -> list[int]:
    terms, names = [], [] if names is None else list(names)
    for entry in [] if shared_coef is None else np.ravel(np.asarray(shared_coef, dtype=object)):
        if isinstance(entry, str) and entry in names:
            terms.append(names.index(entry))
        elif isinstance(entry, str) and entry == "intercept":
            if not intercept:
                raise ValueError('shared_coef="intercept" needs an intercept. Set fit_intercept=True.')
            terms.append(n_inputs)
        elif isinstance(entry, Integral) and not isinstance(entry, bool) and -n_inputs <= int(entry) < n_inputs:
            terms.append(int(entry) % n_inputs)
        else:
            named = f"the names {names}" if names else "names if X is a DataFrame"
            raise ValueError(f'shared_coef has {entry!r}. Give positions below {n_inputs}, {named}, or "intercept".')
    return terms


@dataclass(frozen=True, eq=False)
class Constraints:
    """Each entry of the regimes' [Θ | b] is one of F parameters, or zero."""

    owner: Ints  # (K, Ny, terms) the parameter of each entry, or -1
    prototype: Ints | None  # `owner` for two regimes, if any number can be made from those and none is special
    signs: Ints | None = None  # (Ny, terms) for complex maps, whose real form holds each imaginary part with both
    are_asked: bool = True  # they say more than that the maps are complex

    @classmethod
    def from_options(
        cls,
        shape: tuple[int, int, int],
        intercept: bool,
        shared_coef: Any,
        coef_pattern: Any,
        names: Sequence[Any] | None = None,
        any_order: bool = False,
        is_complex: bool = False,
    ) -> Self | None:
        """None if nothing is constrained. With `any_order`, the result must serve every number of regimes.

        If the maps of this `shape` are complex, the result is for their real form.
        """
        if shared_coef is None and coef_pattern is None and not is_complex:
            return None
        limit = MAX_INFORMATION_PARAMETERS // (1 + is_complex)
        remedy = "Fit fewer outputs or regimes." if is_complex else "Drop the constraints."
        check_limit(f"The number of {'complex ' * is_complex}coefficients", int(np.prod(shape)), limit, remedy)
        # Two regimes at least, where the pattern broadcasts, since one alone cannot show what is shared.
        wide = any_order or (shape[0] == 1 and (np.ndim(coef_pattern) < 3 or len(coef_pattern) == 1))
        owner = _numbered(_checked_pattern(coef_pattern, shape, wide))
        # Entries that a regime shares are linked to the first regime's. Node 0 stands for zero.
        shared = owner[..., shared_terms(shared_coef, shape[2] - intercept, intercept, names)] + 1
        links = coo_array(
            (np.ones(shared.size), (shared.ravel(), np.resize(shared[0], shared.size))), (owner.max() + 2,) * 2
        )
        owner = _numbered(connected_components(links, directed=False)[1][owner + 1])
        are_asked = bool(owner.max() + 1 < owner.size)
        owner, signs = _real_form(owner, intercept) if is_complex else (owner, None)
        if owner.max() + 1 == owner.size:
            return None
        found = cls(owner, _numbered(owner[:2] + 1), signs, are_asked)
        if len(owner) == 1 or not np.array_equal(found._for_regimes(len(owner)), owner):
            if any_order:
                raise ValueError(
                    "This coef_pattern treats the regimes differently, so it serves one number of them. Give that "
                    "number, or a pattern that is alike in every regime."
                )
            return replace(found, prototype=None)
        return found.with_regimes(shape[0])

    def _for_regimes(self, n_regimes: int) -> Ints:
        assert self.prototype is not None
        first, second = self.prototype + 1
        own = (first != second) * (first > 0) * (first.max() + 1)
        return _numbered(first + own * np.arange(n_regimes)[:, None, None])

    def with_regimes(self, n_regimes: int) -> Self:
        return self if n_regimes == len(self.owner) else replace(self, owner=self._for_regimes(n_regimes))

    @property
    def size(self) -> int:
        """F."""
        return int(self.owner.max()) + 1

    @cached_property
    def leads(self) -> np.ndarray:
        """(K, Ny, terms) the first entry of each parameter."""
        flat = self.owner.ravel()
        return (flat > np.maximum.accumulate(np.r_[-1, flat[:-1]])).reshape(self.owner.shape)

    @property
    def binds_last_term(self) -> bool:
        last = self.owner[..., -1]
        return bool((last < 0).any() or (np.bincount(self.owner[self.owner >= 0])[last] > 1).any())

    def _signed(self, units: Tensor) -> Tensor:
        return units if self.signs is None else units * to_tensor(self.signs, units.device)

    def design(self, units: Tensor) -> Tensor:
        """(B, K, Ny · terms, F) from the parameters to maps in which a coefficient of 1 is (B, Ny, terms) `units`."""
        members = to_tensor(self.owner.reshape(len(self.owner), -1, 1) == np.arange(self.size), units.device)
        return members * self._signed(units).flatten(1)[:, None, :, None]

    def enforced(self, maps: Tensor, units: Tensor) -> Tensor:
        """(M, K, Ny, terms) maps, with every entry set from its parameter's first."""
        owner, leads = (to_tensor(array, maps.device) for array in (self.owner, self.leads))
        units = self._signed(units)
        values = (maps / units[:, None])[:, leads]
        return torch.cat([values, values.new_zeros(len(values), 1)], 1)[:, owner] * units[:, None]

    def covariance(self, information: Tensor, units: Tensor) -> tuple[Tensor, Tensor]:
        """`design`, and the (M, F, F) inverse information of the parameters from each regime's (M, K, n, n) own."""
        design = self.design(units)
        information = (design.mT @ information @ design).sum(1)
        unit = diagonal(information).clamp(min=TINY**0.5).rsqrt()[:, None]
        return design, divide(torch.diag_embed(unit[:, 0]), ridged(information * unit * unit.mT)) * unit

    def step(self, gradient: Tensor, information: Tensor, units: Tensor) -> Tensor:
        """Newton's step within the constraints, for (M, K, Ny, terms) gradients."""
        design, cov = self.covariance(information, units)
        return (design @ (cov @ (design.mT @ gradient.flatten(2)[..., None]).sum(1))[:, None]).view_as(gradient)


def kronecker(left: Tensor, right: Tensor) -> Tensor:
    """Of batches of matrices."""
    return (left[..., :, None, :, None] * right[..., None, :, None, :]).flatten(-2).flatten(-3, -2)


def toeplitz_pattern(
    n_regimes: int, n_taps: int, block_length: int, n_inputs: int = 1, n_outputs: int = 1, *, intercept: bool = False
) -> Ints:
    """The `coef_pattern` of an FIR system y_t = Σ_l H_l u_{t-l} that is observed in blocks, each in one regime.

    A row of Y is a block [y_t, ..., y_{t+B-1}], and its row of X is [u_{t-L+1}, ..., u_{t+B-1}], for B = `block_length`
    and L = `n_taps`. Time ascends, with all channels of a step together. Θ is then block Toeplitz, and its first
    block row is [H_{L-1}, ..., H_0, 0, ..., 0]. With `intercept`, each output channel of a regime has one offset.
    Blocks that overlap share some noisy inputs, which the likelihood takes as independent.
    """
    n_regimes, n_taps, length = (
        check_n_regimes(n_regimes),
        check_count("n_taps", n_taps),
        check_count("block_length", block_length),
    )
    n_inputs, n_outputs = check_count("n_inputs", n_inputs), check_count("n_outputs", n_outputs)
    check_limit(
        "Inputs plus outputs", (length + n_taps - 1) * n_inputs + length * n_outputs, MAX_COLUMNS, "Use shorter blocks."
    )
    numbers = 1 + np.arange(n_regimes * n_outputs * (n_taps * n_inputs + 1)).reshape(n_regimes, n_outputs, -1)
    pattern = np.zeros((n_regimes, length, n_outputs, (length + n_taps - 1) * n_inputs + 1), dtype=np.int64)
    for step in range(length):
        pattern[:, step, :, step * n_inputs : (step + n_taps) * n_inputs] = numbers[..., :-1]
    pattern[..., -1] = numbers[:, None, :, -1]
    return pattern.reshape(n_regimes, length * n_outputs, -1)[..., : None if intercept else -1]
