"""Batched tensor helpers. A member that fails turns to NaN and leaves the rest of its batch alone."""

from collections.abc import Iterable, Iterator
from functools import cache, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from jlm._warnings import warn

CPU = torch.device("cpu")
TINY = torch.finfo(torch.float64).tiny
# Elements in one temporary: large enough to hide the cost of a torch call, small enough to stay in cache.
CHUNK = 2**17
# Relative to a scatter's trace. It only shortens steps in directions that no row informs.
_STEP_RIDGE = 1e-13
_TINY_MATRIX = 6
_FEW_SCORES, _MANY_SCORES = 2**13, 2**22  # between these a copy of them costs less than an argmax


def check_device(device: Any) -> torch.device:
    if device is None:
        return CPU
    try:
        torch.zeros(1, dtype=torch.float64, device=device).item()
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(
            f"device={device!r} cannot compute in float64 here ({reason}). Use device=None for the CPU."
        ) from None
    return torch.device(device)


def usable_device(device: Any) -> Any:
    """For a fitted estimator, which may have come from a machine with other devices."""
    try:
        check_device(device)
    except ValueError:
        warn([f"device={device!r} is not available here, so the CPU computes. Use set_params(device=None)."])
        return None
    return device


def to_tensor(array: Any, device: torch.device = CPU) -> Tensor:
    """A copy, so that read-only and reversed arrays are welcome."""
    return torch.from_numpy(np.array(array, order="C")).to(device)


def to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True)


def slices(total: int, cost: int, budget: int = CHUNK) -> Iterator[slice]:
    """Cut `total` items of `cost` elements each into equal runs of about `budget` elements at most."""
    n_runs = max(1, min(total, -(-total * cost // budget)))
    size = max(1, -(-total // n_runs))
    return (slice(start, min(start + size, total)) for start in range(0, total, size))


def join(pieces: list[Tensor], dim: int = 0) -> Tensor:
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces, dim)


@cache
def _identity(size: int, device: torch.device) -> Tensor:
    with torch.inference_mode(False):  # It outlives the fit, and autograd may meet it later.
        return torch.eye(size, dtype=torch.float64, device=device)


def eye(size: int, like: Tensor) -> Tensor:
    """Shared between callers, so never to be written to."""
    return _identity(size, like.device)


@cache
def _selectors(n_inputs: int, n_outputs: int, device: torch.device) -> tuple[Tensor, ...]:
    with torch.inference_mode(False):
        return _identity(n_inputs + n_outputs + 1, device).split([n_inputs, n_outputs, 1])


def selectors(n_inputs: int, n_outputs: int, like: Tensor) -> tuple[Tensor, ...]:
    """The maps from [x; y; 1] to x, to y and to 1. Never to be written to."""
    return _selectors(n_inputs, n_outputs, like.device)


@cache
def _corner(size: int, device: torch.device) -> tuple[Tensor, Tensor]:
    with torch.inference_mode(False):
        last = _identity(size, device)[-1].diag()
        return _identity(size, device) - last, last


def split_identity(size: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The identity without its last 1, and that 1 alone. Never to be written to."""
    return _corner(size, like.device)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def times(left: Tensor, right: Tensor) -> Tensor:
    """The product of small batched matrices. With one input or output it is elementwise, at a third of the cost."""
    return left * right if left.shape[-1] == 1 else left @ right


def rows_adjacent(matrices: Tensor) -> Tensor:
    """(M, C, n, a, b) with the n rows adjacent in memory, so that elementwise work runs along them."""
    return matrices.movedim(2, -1).contiguous().movedim(-1, 2)


def times_each(left: Tensor, right: Tensor) -> Tensor:
    """The product of (M, C, n, a, b) matrices, one for each row. Tiny ones are several times faster entry by entry."""
    if not 0 < left.shape[-1] <= _TINY_MATRIX:
        return left @ right
    (a, b), *rest = zip(rows_adjacent(left).split(1, -1), rows_adjacent(right).split(1, -2), strict=True)
    return reduce(lambda total, pair: torch.addcmul(total, *pair), rest, a * b)


def times_rows(matrix: Tensor, rows: Tensor) -> Tensor:
    """(M, a, b) @ (M or 1, b, n), as one plain product when the members share their rows."""
    return matrix @ (rows[0] if rows.shape[0] == 1 else rows)


def cholesky(matrix: Tensor) -> Tensor:
    if matrix.shape[-1] == 1:
        return matrix.sqrt()
    root, info = torch.linalg.cholesky_ex(matrix)
    return root.masked_fill((info > 0)[..., None, None], torch.nan)


def invert_lower(root: Tensor) -> Tensor:
    if root.shape[-1] == 1:
        return root.reciprocal()
    return torch.linalg.solve_triangular(root, eye(root.shape[-1], root), upper=False)


def divide(numerator: Tensor, matrix: Tensor) -> Tensor:
    """numerator @ inverse(matrix), for a positive definite matrix."""
    if matrix.shape[-1] == 1:
        return numerator / matrix
    inverse_root = invert_lower(cholesky(matrix))
    return numerator @ inverse_root.mT @ inverse_root


def ridged(scatter: Tensor) -> Tensor:
    """A scatter matrix that is sure to factorise."""
    if scatter.shape[-1] == 1:
        return scatter.clamp(min=TINY)
    size = diagonal(scatter).sum(-1)[..., None, None]
    return torch.addcmul(scatter, size.clamp(min=TINY), eye(scatter.shape[-1], scatter), value=_STEP_RIDGE)


def log_sum(terms: Iterable[Tensor]) -> Tensor:
    """log Σ exp(term)."""
    first, *rest = terms
    if first.requires_grad:  # The second derivative of logaddexp overflows for distant arguments.
        return torch.stack([first, *rest]).logsumexp(0)
    return reduce(torch.logaddexp, rest, first)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues in ascending order, and eigenvectors."""
    broken = ~matrix.sum((-2, -1), keepdim=True).isfinite()
    values, vectors = torch.linalg.eigh(matrix.masked_fill(broken, 0.0))
    return values.masked_fill(broken[..., 0], torch.nan), vectors.masked_fill(broken, torch.nan)


def circular(scatter: Tensor) -> Tensor:
    """The mean of the (..., 2n, 2n) scatters of the real forms of z and of iz. Regressions on it are complex maps."""
    real = (scatter[..., ::2, ::2] + scatter[..., 1::2, 1::2]) / 2
    imaginary = (scatter[..., 1::2, ::2] - scatter[..., ::2, 1::2]) / 2
    rows = torch.stack([real, -imaginary], -1), torch.stack([imaginary, real], -1)
    return torch.stack(rows, -3).reshape(scatter.shape)


def best_of(scores: Tensor, dim: int) -> Tensor:
    """argmax, which PyTorch does many times slower than this along a short leading axis."""
    if scores.shape[dim] == 2:
        return (scores.select(dim, 1) > scores.select(dim, 0)).long()
    if not _FEW_SCORES < scores.numel() <= _MANY_SCORES or scores.stride(dim) == 1:
        return scores.max(dim).indices
    scores, last = scores.detach().movedim(dim, 0), scores.shape[dim] - 1
    from_last = torch.arange(last, -1, -1, dtype=scores.dtype, device=scores.device).view(-1, *[1] * (scores.dim() - 1))
    is_best = torch.eq(scores, scores.amax(0), out=torch.empty_like(scores))
    return last - is_best.mul_(from_last).amax(0).long()


def one_hot(labels: Tensor, n_classes: int) -> Tensor:
    """(..., n) labels as (..., K, n) indicators; -1 belongs to no class."""
    classes = torch.arange(n_classes, dtype=torch.float64, device=labels.device)[:, None]
    table = classes.new_empty(*labels.shape[:-1], n_classes, labels.shape[-1])
    return torch.eq(labels.double().unsqueeze(-2), classes, out=table)  # Converting booleans takes longer.
