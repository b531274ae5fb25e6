"""Three ways to the same two things: each Gaussian's log-density at each row, and weighted moments of u."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from jlm._tensors import diagonal, one_hot, slices, times_rows, to_numpy, to_tensor
from jlm.data import Samples
from jlm.models._laws import Density
from jlm.models._parameters import HALF_LOG_2PI, Whitening

# On standardised data the product form loses eps · |transform|² of each log-density: 2e-11 at this bound.
_MAX_PRODUCT_TRANSFORM = 300.0
_NEGLIGIBLE = -60.0  # a log-ratio below rounding; exp is several times slower where it underflows
# Many components can share one copy of the rows for each pattern of gaps, if those copies have few columns in all.
_MANY_COMPONENTS, _MAX_PATTERN_COLUMNS = 8, 200


class Products:
    """Two matrix products on the pairwise products of z: the fastest way, where cancellation is harmless."""

    def __init__(self, whitening: Whitening, rows: Samples) -> None:
        self._transform, self._rows = whitening.transform, rows.with_products()
        to_u = whitening.transform[:, :, :-1]
        form = (to_u.mT @ to_u).mul_(-0.5)
        form[..., -1, -1:] += whitening.log_peak
        self.log_density = self._rows.quadratic_forms(form)

    @staticmethod
    def suits(whitening: Whitening, rows: Samples) -> bool:
        # A member that has failed holds NaN, and has no say.
        steep = (whitening.transform.abs() > _MAX_PRODUCT_TRANSFORM).any()
        return rows.is_narrow and rows.missing is None and not steep

    def moments(self, weights: Tensor) -> Tensor:
        return self._transform @ self._rows.scatter(weights) @ self._transform.mT


class Residuals:
    """Whitened residuals: exact at any SNR and width, with missing cells integrated out."""

    def __init__(self, whitening: Whitening, rows: Samples) -> None:
        transform, log_peak = whitening.transform, whitening.log_peak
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
        self.u = u  # (M, C, P + 1, n)
        self.log_density = torch.add(log_peak, u[:, :, :-1].square().sum(2), alpha=-0.5)

    def moments(self, weights: Tensor) -> Tensor:
        moments = (self.u * weights[:, :, None]) @ self.u.mT
        if self._unseen is not None:
            weights = weights if self._patterns is None else times_rows(weights, self._patterns.mT)
            spread = (self._unseen * weights.sqrt()[..., None, None]).movedim(3, 2).flatten(3)
            moments += spread @ spread.mT
        return moments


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
    """The regimes' densities, summed over their components."""

    def __init__(self, components: Density, n_components: int) -> None:
        self._components, joint = components, components.log_density.unflatten(1, (-1, n_components))
        peak = joint.detach().amax(2, keepdim=True)
        if joint.requires_grad:
            self._relative = (joint - peak).clamp(min=_NEGLIGIBLE).exp()
        else:
            self._relative = joint.sub_(peak).clamp_(min=_NEGLIGIBLE).exp_()
        self._total = self._relative.sum(2)
        self.log_density = self._total.log() + peak[:, :, 0]

    def share_out(self, weights: Tensor) -> Tensor:
        return (self._relative * (weights / self._total)[:, :, None]).flatten(1, 2)

    def moments(self, weights: Tensor) -> Tensor:
        return self._components.moments(self.share_out(weights))


def row_cost(n_components: int, rows: Samples, products: bool) -> int:
    """Elements of working memory for one model and one row."""
    if products:
        return n_components
    gaps = 1 if rows.same_gaps else max(1, rows.n_columns // 4)
    return n_components * min(rows.n_columns, 32) * gaps // 2  # Wide rows are matrix products: longer runs pay.


class Piecewise:
    """A density over a whole sequence, computed a run at a time so that only (M, K, N) tables are kept."""

    def __init__(self, density: Callable[[Samples], Density], rows: Samples, cost: int) -> None:
        self._runs = list(slices(rows.n_rows, cost))
        self._density = lambda run: density(rows.rows(run))
        self.log_density = torch.cat([self._density(run).log_density for run in self._runs], 2)

    def moments(self, weights: Tensor) -> Tensor:
        parts = [self._density(run).moments(weights[..., run]) for run in self._runs]
        return sum(parts[1:], parts[0])
