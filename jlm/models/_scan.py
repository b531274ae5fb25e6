"""Recursions along a sequence as balanced trees: linear work and log₂ N rounds of tensor operations."""

from collections.abc import Callable, Iterable
from functools import reduce

import torch
from torch import Tensor

Combine = Callable[[Iterable[Tensor]], Tensor]


def log_sum(terms: Iterable[Tensor]) -> Tensor:
    first, *rest = terms
    if first.requires_grad:  # The second derivative of logaddexp overflows for distant arguments.
        return torch.stack([first, *rest]).logsumexp(0)
    return reduce(torch.logaddexp, rest, first)


def maximum(terms: Iterable[Tensor]) -> Tensor:
    return reduce(torch.maximum, terms)


def _interleave(even: Tensor, odd: Tensor) -> Tensor:
    result = even.new_empty(*even.shape[:-1], even.shape[-1] + odd.shape[-1])
    result[..., 0::2], result[..., 1::2] = even, odd
    return result


def messages(steps: Tensor, combine: Combine, backward: bool = True) -> tuple[Tensor, Tensor]:
    """The log-messages that reach each step of a chain from the left and from the right.

    `steps` is (M, K, K, N): entry (i, j, n) scores moving from state i to state j at step n. Both results are
    (M, K, N), up to a constant for each step. The second has no meaning unless `backward` is set.
    """
    n_members, n_states, _, length = steps.shape
    if length == 1:
        flat = steps.new_zeros(n_members, n_states, 1)
        return flat, flat
    half = length // 2
    left, right = steps[..., 0 : 2 * half : 2], steps[..., 1::2]
    columns, rows = left.unsqueeze(3).unbind(2), right.unsqueeze(1).unbind(2)
    pairs = combine(map(torch.add, columns, rows))
    # Only differences matter, and they keep their digits when the level does not grow with N.
    pairs = pairs - pairs.detach().amax((1, 2), keepdim=True)
    if length % 2:
        pairs = torch.cat([pairs, steps[..., -1:]], -1)
    before, after = messages(pairs, combine, backward)
    before = _interleave(before, combine((before[:, :, None, :half] + left).unbind(1)))
    if backward:
        inner = combine((right + after[:, None, :, :half]).unbind(2))
        after = _interleave(torch.cat([inner, after[..., half:]], -1), after[..., :half])
    return before, after


def follow(maps: Tensor, start: Tensor) -> Tensor:
    """The (M, N) states s_n = maps[s_{n-1}, n], for (M, K, N) maps and an (M, 1) state before the first."""
    length = maps.shape[-1]
    if length == 1:
        return maps.gather(1, start[:, None])[:, 0]
    even, odd = maps[..., 0::2], maps[..., 1::2]
    after_odd = follow(odd.gather(1, even[..., : length // 2]), start)
    before_even = torch.cat([start, after_odd], -1)[:, None, : even.shape[-1]]
    return _interleave(even.gather(1, before_even)[:, 0], after_odd)
