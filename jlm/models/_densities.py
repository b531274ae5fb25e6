"""Ways to the same two things: each Gaussian's log-density at each row, and weighted moments of u."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, reduce
from operator import add
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from jlm._tensors import (
    CHUNK,
    diagonal,
    one_hot,
    slices,
    split_identity,
    times_rows,
    to_numpy,
    to_tensor,
)
from jlm.data import Samples
from jlm.models._components import HALF_LOG_2PI, Components, Whitening
from jlm.models._laws import Density
from jlm.models._scores import Scores, Tally

# On standardised data the product form loses eps · |transform|² of each log-density: 2e-11 at this bound.
_MAX_PRODUCT_TRANSFORM = 300.0
_MAX_DECADES = 50  # of a column's size either side of 1, so that its products stay in range
_NEGLIGIBLE = -60.0  # a log-ratio below rounding; exp is several times slower where it underflows
_LOG2_E = 1 / math.log(2)
# Many components can share one copy of the rows for each pattern of gaps, if those copies have few columns in all.
_MANY_COMPONENTS, _MAX_PATTERN_COLUMNS = 8, 200
# In a fit, a sequence's densities are kept for their moments, and not computed again, up to so many elements and rows.
_KEPT_ELEMENTS, _KEPT_ROWS = 2**23, 2**17
_PIECE = 3 * CHUNK  # elements: every piece pays again for the components' own matrices


class Gaussians(ABC):
    """C Gaussian components on n rows."""

    by_row: ClassVar[bool] = False  # each row has its own whitening, and its own moments until they are `reduced`
    whitening: Whitening
    log_peak: Tensor  # (M, C, n or 1) the log-density at u = 0

    def __init__(self, components: Components, rows: Samples) -> None:
        self.components, self.rows = components, rows

    @classmethod
    def row_cost(cls, n_components: int, rows: Samples) -> int:
        """Elements of working memory for one model and one row."""
        return n_components

    @abstractmethod
    def squares(self, entries: slice) -> Tensor:
        """(M, C, n) the sum of squares of some entries of u."""

    @abstractmethod
    def moments(self, weights: Tensor, gap_weights: Tensor | None = None) -> Tensor:
        """Σ weight · E[[u; 1] [u; 1]ᵀ], as `reduced` takes it. The spread of missing cells can be weighed apart."""

    @abstractmethod
    def expected_inputs(self) -> Tensor: ...

    def whitened(self) -> Tensor:
        """(M, C, P + 1, n) [u; 1]."""
        return _apply(self.whitening.transform, self.rows.z)

    @cached_property
    def log_density(self) -> Tensor:
        return torch.add(self.log_peak, self.squares(slice(-1)), alpha=-0.5)

    def tally(self, weights: Tensor) -> Tally:
        return Tally(self.moments(weights))

    def reduced(self, moments: Tensor) -> tuple[Tensor, Scores]:
        """The moments and scores of each component."""
        return moments, Scores.of_moments(self.whitening, moments)

    def with_precisions(self, weights: Tensor, precisions: Tensor) -> tuple[Tensor, Scores]:
        """Those, with the rows' (M, C, n) precisions as a further weight on every product that has a residual in it."""
        weighted = self.moments(weights * precisions, weights)
        moments, scores = self.reduced(self._with_precise_residuals(self.moments(weights), weighted))
        precise = self.reduced(weighted)[1]
        return moments, scores._replace(
            precision=precise.precision, regressors=precise.regressors, information=precise.information
        )

    def _with_precise_residuals(self, moments: Tensor, weighted: Tensor) -> Tensor:
        outputs = slice(self.rows.n_inputs, -1)
        moments[..., outputs, :], moments[..., outputs] = weighted[..., outputs, :], weighted[..., outputs]
        return moments


class Products(Gaussians):
    """Two matrix products on the pairwise products of z: the fastest way, where cancellation is harmless."""

    def __init__(self, components: Components, rows: Samples) -> None:
        super().__init__(components, rows.with_products())
        self.whitening, self.log_peak = components.whitening, components.whitening.log_peak

    @classmethod
    def row_cost(cls, n_components: int, rows: Samples) -> int:
        return max(min(n_components, 8), n_components // 4)  # Many components are matrix products: longer runs pay.

    @staticmethod
    def suits(components: Components, sizes: Tensor | None = None) -> bool:
        """For rows in standard units, or whose columns have these (P + 1,) root mean squares."""
        transform = components.whitening.transform.abs()
        if sizes is not None and not (sizes.log10().abs() < _MAX_DECADES).all():
            return False
        # A member that has failed holds NaN, and has no say.
        return not ((transform if sizes is None else transform * sizes) > _MAX_PRODUCT_TRANSFORM).any()

    @cached_property
    def log_density(self) -> Tensor:
        to_u = self.whitening.transform[:, :, :-1]
        peak = self.log_peak[..., None] * split_identity(to_u.shape[3], to_u)[1]
        return self.rows.quadratic_forms(torch.add(peak, to_u.mT @ to_u, alpha=-0.5))

    def squares(self, entries: slice) -> Tensor:
        to_u = self.whitening.transform[:, :, entries]
        return self.rows.quadratic_forms(to_u.mT @ to_u)

    def moments(self, weights: Tensor, gap_weights: Tensor | None = None) -> Tensor:
        return self.whitening.transform @ self.rows.scatter(weights) @ self.whitening.transform.mT

    def expected_inputs(self) -> Tensor:
        from_z = self.whitening.gain @ self.whitening.transform[:, :, :-1]
        from_z[..., -1:] += self.components.mean
        return _apply(from_z, self.rows.z)


class Residuals(Gaussians):
    """Whitened residuals: exact at any SNR and width, with missing cells integrated out."""

    def __init__(self, components: Components, rows: Samples) -> None:
        super().__init__(components, rows)
        self.whitening = components.whitening
        transform, log_peak = self.whitening.transform, self.whitening.log_peak
        self._unseen: Tensor | None = None  # (M, C, Q or n, P + 1, m) for each pattern of gaps, or for each row
        self._patterns: Tensor | None = None  # (B, Q, n) which pattern each row has, where they are few
        if rows.missing is None:
            u = _apply(transform, rows.z)
        else:
            # The missing cells move u within a subspace. Their expected values cancel u's part in it.
            unseen, log_volume, pattern = _unseen_directions(
                transform, rows.missing[..., :1] if rows.same_gaps else rows.missing
            )
            _, n_components, n_patterns, width, _ = unseen.shape
            if n_patterns == 1 or (n_components >= _MANY_COMPONENTS and n_patterns * width <= _MAX_PATTERN_COLUMNS):
                self._patterns = patterns = one_hot(pattern, n_patterns).expand(-1, -1, rows.n_rows)
                projected = transform[:, :, None] - unseen @ (unseen.mT @ transform[:, :, None])
                u = _apply(projected.movedim(2, 3).flatten(3), (patterns[:, :, None] * rows.z[:, None]).flatten(1, 2))
                log_volume = times_rows(log_volume, patterns)
            else:
                index = (torch.arange(len(transform), device=transform.device)[:, None], slice(None), pattern)
                unseen, log_volume, u = (
                    unseen[index].movedim(2, 1),
                    log_volume[index].movedim(2, 1),
                    _apply(transform, rows.z),
                )
                u = u - (unseen * (unseen * u.mT[..., None]).sum(3, keepdim=True)).sum(4).mT
            self._unseen, log_peak = unseen, log_peak + log_volume
        self._u, self.log_peak = u, log_peak  # (M, C, P + 1, n)

    @classmethod
    def row_cost(cls, n_components: int, rows: Samples) -> int:
        gaps = 1 if rows.same_gaps else max(1, rows.n_columns // 4)
        return n_components * min(rows.n_columns, 32) * gaps // 2  # Wide rows are matrix products: longer runs pay.

    def whitened(self) -> Tensor:
        return self._u

    def squares(self, entries: slice) -> Tensor:
        return self._u[:, :, entries].square().sum(2)

    def moments(self, weights: Tensor, gap_weights: Tensor | None = None) -> Tensor:
        moments = (self._u * weights[:, :, None]) @ self._u.mT
        if self._unseen is not None:
            weights = weights if gap_weights is None else gap_weights
            weights = weights if self._patterns is None else times_rows(weights, self._patterns.mT)
            spread = (self._unseen * weights.sqrt()[..., None, None]).movedim(3, 2).flatten(3)
            moments += spread @ spread.mT
        return moments

    def expected_inputs(self) -> Tensor:
        return self.components.mean + self.whitening.gain @ self._u[:, :, :-1]

    def input_posterior(self) -> tuple[Tensor, Tensor]:
        """The (M, C, Nd, n) mean and (M, C, Nd, Nd, n or 1) covariance of d, on rows that have all their inputs.

        Both come from the regression of the noise e on u, so that an exact input stays exact.
        """
        to_noise = self.whitening.transform[:, :, :-1, :-1] @ self.components.noise[..., : self.rows.n_inputs]
        cov = (self.whitening.gain @ to_noise)[:, :, None]
        if self._unseen is not None:
            unseen = self._unseen[..., :-1, :]
            cov = cov - self.whitening.gain[:, :, None] @ unseen @ unseen.mT @ to_noise[:, :, None]
        cov = cov.movedim(2, 4)
        if self._patterns is not None and self._patterns.shape[1] > 1:
            cov = cov @ self._patterns[:, None, None]
        return self.rows.x[:, None] - to_noise.mT @ self._u[:, :, :-1], cov


def _apply(maps: Tensor, rows: Tensor) -> Tensor:
    """(M, C, a, b) maps to (B, b, n) rows."""
    return times_rows(maps.flatten(1, 2), rows).unflatten(1, maps.shape[1:3])


def _unseen_directions(transform: Tensor, missing: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For the Q patterns of gaps: orthonormal bases (M, C, Q, P + 1, m), and the logs of their Gaussian integrals.

    Last comes each row's (B, n) pattern.
    """
    n_sets, n_columns, n_rows = missing.shape
    flags = to_numpy(missing).mT.reshape(-1, n_columns)
    packed = np.ascontiguousarray(np.packbits(flags, axis=1))
    _, example, pattern = np.unique(packed.view(f"V{packed.shape[1]}"), return_index=True, return_inverse=True)
    patterns = flags[example]
    order = np.argsort(~patterns, axis=1, kind="stable")[:, : max(1, patterns.sum(1).max())]
    used = to_tensor(np.take_along_axis(patterns, order, 1), transform.device).double()

    columns = transform[:, :, :-1, to_tensor(order, transform.device)].movedim(3, 2) * used[:, None]
    # Unit columns fill the unused places, so that every pattern has full rank and the same shape.
    filler = torch.diag_embed(1.0 - used).expand(*columns.shape[:3], -1, -1)
    basis, triangle = torch.linalg.qr(torch.cat([columns, filler], 3))
    basis = pad(basis[..., :n_columns, :], (0, 0, 0, 1))
    log_volume = used.sum(1) * HALF_LOG_2PI - diagonal(triangle).abs().log().sum(-1)
    return basis, log_volume, to_tensor(pattern.reshape(n_sets, n_rows), transform.device)


class Mixed:
    """Densities summed in groups: the regimes' from their components', or a component's from its scales'."""

    def __init__(self, components: Density, n_components: int) -> None:
        self._components, joint = components, components.log_density.unflatten(1, (-1, n_components))
        peak = joint.detach().amax(2, keepdim=True)
        if joint.requires_grad:
            self._relative = (joint - peak).clamp(min=_NEGLIGIBLE).exp()
        else:
            # exp2 takes under half the time of exp.
            self._relative = joint.sub_(peak).clamp_(min=_NEGLIGIBLE).mul_(_LOG2_E).exp2_()
        self._total = self._relative.sum(2)
        self.log_density = self._total.log() + peak[:, :, 0]

    def share_out(self, weights: Tensor) -> Tensor:
        """Each group's weights among its members. This spends the density: a second table would not fit the cache."""
        relative, factor = self._relative, (weights / self._total)[:, :, None]
        del self._relative
        return (relative * factor if relative.requires_grad else relative.mul_(factor)).flatten(1, 2)

    def tally(self, weights: Tensor) -> Tally:
        return self._components.tally(self.share_out(weights))

    def expected_inputs(self) -> Tensor:
        each = self._components.expected_inputs().unflatten(1, self._relative.shape[1:3])
        return each.mul_(self._relative[:, :, :, None]).sum(2) / self._total[:, :, None]


class Among:
    """A density of some components, whose tally has a place for each of all C."""

    def __init__(self, density: Density, places: Tensor, n_components: int) -> None:
        self._density, self._places, self._n_components = density, places, n_components
        self.log_density = density.log_density

    def tally(self, weights: Tensor) -> Tally:
        tally = self._density.tally(weights)
        if tally.scores is not None:
            return self._spread(tally)
        return replace(tally, finish=lambda moments: self._spread(replace(tally, moments=moments).finished()))

    def _spread(self, tally: Tally) -> Tally:
        def spread(values: Tensor) -> Tensor:
            whole = values.new_zeros(len(values), self._n_components, *values.shape[2:])
            return whole.scatter_(1, self._places[..., None, None].expand_as(values), values)

        return Tally(spread(tally.moments), tally.scores and tally.scores.map(spread), tally.tail_score)

    def expected_inputs(self) -> Tensor:
        return self._density.expected_inputs()


class Piecewise:
    """A density over a whole sequence, computed a run at a time so that little but (M, K, N) tables is kept."""

    def __init__(self, density: Callable[[Samples], Density], rows: Samples, cost: int, keep: bool) -> None:
        self._density, self._rows, self._runs = density, rows, list(slices(rows.n_rows, cost, _PIECE))
        n_kept = _KEPT_ELEMENTS // _PIECE if keep and rows.n_rows <= _KEPT_ROWS else 1
        self._kept = [density(rows.rows(run)) for run in self._runs[:n_kept]]
        tables, first = (piece.log_density for _, piece in self.pieces()), self._kept[0].log_density
        if first.requires_grad:
            self.log_density = torch.cat(list(tables), 2)
        else:  # Joining would hold the table twice.
            self.log_density = first.new_empty(*first.shape[:2], rows.n_rows)
            for run, table in zip(self._runs, tables, strict=True):
                self.log_density[..., run] = table

    def pieces(self) -> Iterator[tuple[slice, Density]]:
        yield from zip(self._runs, self._kept, strict=False)
        yield from ((run, self._density(self._rows.rows(run))) for run in self._runs[len(self._kept) :])

    def tally(self, weights: Tensor) -> Tally:
        return reduce(add, (density.tally(weights[..., run]) for run, density in self.pieces()))
