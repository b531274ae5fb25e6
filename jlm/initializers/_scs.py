"""Steps 1 to 4 of the paper's Algorithm 1: from measurements to labels."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from jlm._checks import Generators
from jlm._limits import MAX_DENSE_ROWS, check_limit
from jlm._tensors import CHUNK, TINY, eigh, join, slices
from jlm.data import StandardizedData, pairwise_products
from jlm.initializers._kmeans import assign, lloyd, seed_centers, uniforms
from jlm.initializers._least_squares import triangular_factor

AUTO_DENSE_ROWS = 2_000  # up to here SCS's default affinity is the paper's
RANK_TOLERANCE = 1e-11  # singular values below this fraction of the largest are rounding
_MAX_PRODUCT_RANK = 16  # beyond this the r(r+1)/2 products cost more than iterating with the operator
_KRYLOV_DEPTH = 4
_KRYLOV_RESTARTS = 30
_KRYLOV_TOLERANCE = 1e-6  # on residuals of eigenvalues that lie in [-1, 1]
_KMEANS_RESTARTS = 4
_KMEANS_ROWS = 2**16  # rows enough to place the centres; the rest are only assigned


@dataclass(frozen=True, eq=False)
class Clustering:
    labels: Tensor  # (B, N)
    singular_values: Tensor  # (B, P) of Z, in the metric of the noise
    eigenvalues: Tensor  # (B, K + 1) the smallest of the normalised Laplacian, ascending
    full_rank: Tensor  # (B,) Z has the rank K·Nd that A3 and A4 promise


def max_regimes(data: StandardizedData) -> int:
    """The most regimes for which A(Θ) can have full column rank (A4)."""
    return 1 + data.n_outputs // data.n_parts // data.regime_rank


def check_shape(data: StandardizedData, n_regimes: int) -> None:
    if n_regimes > max_regimes(data):
        width = "(n_inputs + 1)" if data.intercept else "n_inputs"
        raise ValueError(
            f"SCS needs n_regimes * {width} <= {width} + n_outputs (assumption A4), got {n_regimes} * "
            f"{data.regime_rank} > {data.regime_rank + data.n_outputs // data.n_parts}. JumpRegression fits this shape "
            "from other starts."
        )


def row_space(data: StandardizedData, rank: int, rows: Any = slice(None)) -> tuple[Tensor, Tensor]:
    """Z's singular values (B, P), and up to `rank` of its right singular vectors (B, r, n), complex if Z is.

    Columns are scaled to equal noise. With intercepts Z is centred, and the constant vector comes first.
    """
    gain, skip = data.equalizer, int(data.intercept)
    triangle = triangular_factor(data, list(range(-skip, data.samples.n_columns)))
    factor = triangle[:, skip:, skip:] * gain[:, None]
    factor = torch.complex(factor[..., ::2], factor[..., 1::2]) if data.is_complex else factor
    _, values, directions = torch.linalg.svd(factor, full_matrices=False)
    if data.is_complex:  # As maps from the real form.
        directions = torch.stack([directions.conj(), 1j * directions.conj()], 3).flatten(2)
    kept = values.clamp(min=RANK_TOLERANCE * values[:, :1])
    to_basis = torch.nn.functional.pad(directions * gain[:, None] / kept[..., None], (0, 1, skip, 0))
    if data.intercept:
        to_basis[..., -1:] = -to_basis[..., :-1] @ (triangle[:, 0, 1:] / triangle[:, 0, :1])[..., None].to(to_basis)
        to_basis[:, 0, -1] = triangle[:, 0, 0].abs().reciprocal()
    return values, to_basis[:, :rank] @ data.samples.z[..., rows].to(to_basis)


def _lengths(basis: Tensor, dim: int) -> Tensor:
    """Squared."""
    return (basis * basis.conj()).real.sum(dim, keepdim=True)


def _features(directions: Tensor) -> tuple[Tensor, Tensor]:
    """Real (B, f, n) products F of the (B, r, n) entries, and (f, 1) factors c with Σ c² F_m F_n = |v_mᴴ v_n|²."""
    rows, columns = torch.triu_indices(*[directions.shape[1]] * 2, device=directions.device)
    factors = (2.0 - (rows == columns).double()).sqrt()[:, None]
    if not directions.is_complex():
        return pairwise_products(directions), factors
    products, off = directions[:, rows] * directions[:, columns].conj(), rows != columns
    return torch.cat([products.real, products.imag[:, off]], 1), torch.cat([factors, factors[off]])


def _squared_embedding(basis: Tensor, weight: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Leading eigenvalues (B, size) and eigenvectors (B, size, N) of R⁻¹W for W = |VVᴴ|² entrywise.

    W = FFᵀ for the pairwise products F of V's columns, and row n has degree ‖v_n‖², so only FᵀR⁻¹F is formed.
    """
    degree = _lengths(basis, 1)
    if basis.shape[1] > _MAX_PRODUCT_RANK:
        pairs = [_operator_embedding(v, w, d[0], size) for v, w, d in zip(basis, weight, degree, strict=True)]
        return torch.stack([pair[0] for pair in pairs]), torch.stack([pair[1] for pair in pairs])
    directions = basis * degree.clamp(min=TINY).rsqrt()
    runs, gram = list(slices(basis.shape[2], math.comb(basis.shape[1] + 1, 2))), degree.new_zeros(())
    for run in runs:
        products, twice = _features(directions[..., run])
        gram = gram + (products * (degree[..., run] * weight[:, None, run])) @ products.mT
    values, vectors = (part.flip(-1)[..., :size] for part in eigh(twice * gram * twice.T))
    to_embedding = (twice * vectors * values.clamp(min=RANK_TOLERANCE).rsqrt()[:, None]).mT
    if len(runs) == 1:
        return values, to_embedding @ products
    return values, join([to_embedding @ _features(directions[..., run])[0] for run in runs], 2)


def _operator_embedding(basis: Tensor, weight: Tensor, degree: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The same for one data set of large rank, from (Wu)_n = v_nᴴ (Σ u_m v_m v_mᴴ) v_n."""

    work = basis.new_empty(basis.shape)  # Fresh ones, between results that stay, would fragment the heap.

    def affinity(block: Tensor) -> Tensor:
        rows = block * weight.sqrt()
        for u in rows:
            gram = torch.mul(basis, u, out=work) @ basis.mH
            u.copy_(torch.mm(gram, basis, out=work).mul_(basis.conj()).sum(0).real)
        return rows

    # A row's affinities lie within its own regime, so rows that are far apart span the answer closely.
    unit, overlap, anchors = basis * degree.clamp(min=TINY).rsqrt(), (degree * weight == 0).double(), []
    for _ in range(size + 1):
        anchors.append((unit[:, overlap.argmin()].conj() @ unit).abs().square())
        overlap = overlap + anchors[-1]
    start = torch.stack(anchors)
    return _leading_eigenpairs(lambda block: affinity(block) * weight.sqrt(), degree * weight, start, size)


def _leading_eigenpairs(
    affinity: Callable[[Tensor], Tensor], degree: Tensor, start: Tensor, size: int
) -> tuple[Tensor, Tensor]:
    """Eigenpairs of R⁻¹W by restarted block Krylov iteration on the rows of `start`.

    Blocks, because without noise the leading eigenvalue has K copies, and Lanczos can miss some.
    """
    root = degree.sqrt()
    inverse_root = torch.where(degree > 0, root.reciprocal(), 0.0)

    def normalised(block: Tensor) -> Tensor:
        return affinity(block * inverse_root) * inverse_root

    block = start * root
    for _ in range(_KRYLOV_RESTARTS):
        powers = [block]
        for _ in range(_KRYLOV_DEPTH):
            powers.append(normalised(powers[-1]))
        space = torch.linalg.qr(torch.cat(powers).T).Q.T
        image = normalised(space)
        values, mixes = (part.flip(-1)[..., : len(start)] for part in eigh(image @ space.T))
        block = mixes.T @ space
        # The last pair only reports the eigengap, and sits in a crowd that would take long to resolve.
        if (mixes.T @ image - values[:, None] * block)[: size - 1].norm(dim=1).max() < _KRYLOV_TOLERANCE:
            break
    return values[:size], block[:size] * inverse_root


def _abs_embedding(basis: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
    """Leading eigenpairs for the paper's W = |VVᴴ|, refined from those of the squared affinity."""
    affinity = start.new_empty(basis.shape[2], basis.shape[2])
    pairs = []
    for v, block in zip(basis, start, strict=True):
        for run in slices(len(affinity), len(affinity), 8 * CHUNK):
            torch.abs(v[:, run].mH @ v, out=affinity[run])
        pairs.append(_leading_eigenpairs(lambda u: u @ affinity, affinity.sum(1), block, len(block)))
    return torch.stack([pair[0] for pair in pairs]), torch.stack([pair[1] for pair in pairs])


def check_dense(n_rows: int) -> None:
    check_limit("The number of rows for a dense affinity", n_rows, MAX_DENSE_ROWS, 'Use affinity="squared".')


def spectral_clustering(
    data: StandardizedData, n_regimes: int, rngs: Generators, dense: bool = False, max_iter: int = 100
) -> Clustering:
    """Cluster the rows of Z on the affinity |VVᴴ| if `dense`, or else on its entrywise square."""
    check_shape(data, n_regimes)
    if dense:
        check_dense(data.samples.n_rows)
    rank, weight = n_regimes * data.regime_rank, data.full_start_weight
    singular_values, basis = row_space(data, rank)
    last = min(rank - data.intercept, singular_values.shape[1]) - 1
    full_rank = singular_values[:, last] > RANK_TOLERANCE * singular_values[:, 0]
    values, embedding = _squared_embedding(basis, weight, n_regimes + 1)
    if dense and n_regimes > 1:
        values, embedding = _abs_embedding(basis, embedding)

    points = embedding[:, :n_regimes]
    # A row of zeros lies in every regime, and must not claim a centre.
    weight = weight * (basis != 0).any(1)
    some = slice(None) if points.shape[2] <= _KMEANS_ROWS else data.spread_rows(_KMEANS_ROWS)
    centers = seed_centers(points, weight > 0, n_regimes, None)
    if n_regimes > 2:
        draws = uniforms(rngs, (_KMEANS_RESTARTS, n_regimes), points)
        centers = torch.cat([centers, seed_centers(points[..., some], weight[:, some], n_regimes, draws)], 1)
    centers, explained = lloyd(points[..., some], weight[:, some], centers, max_iter)
    best = centers[torch.arange(len(centers), device=centers.device), explained.argmax(1)]
    return Clustering(assign(points, best[:, None])[:, 0], singular_values, 1 - values, full_rank)
