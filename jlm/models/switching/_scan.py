"""Scans along a sequence as balanced trees: linear work and log₂ N rounds of tensor operations."""

from collections.abc import Callable, Iterable
from functools import reduce

import torch
from torch import Tensor

Combine = Callable[[Iterable[Tensor]], Tensor]


def maximum(terms: Iterable[Tensor]) -> Tensor:
    return reduce(torch.maximum, terms)


def _interleave(even: Tensor, odd: Tensor) -> Tensor:
    result = even.new_empty(*even.shape[:-1], even.shape[-1] + odd.shape[-1])
    result[..., 0::2], result[..., 1::2] = even, odd
    return result


def _pair_up(steps: Tensor, combine: Combine) -> Tensor:
    """Join steps 0 and 1, 2 and 3, and so on; an odd one out stays."""
    left, right = steps[..., : steps.shape[-1] - 1 : 2], steps[..., 1::2]
    pairs = combine(map(torch.add, left.unsqueeze(3).unbind(2), right.unsqueeze(1).unbind(2)))
    # Only differences matter, and they keep their digits when the level does not grow with N.
    pairs = pairs - pairs.detach().amax((1, 2), keepdim=True)
    return torch.cat([pairs, steps[..., -1:]], -1) if steps.shape[-1] % 2 else pairs


def whole(steps: Tensor, combine: Combine) -> Tensor:
    """All the steps as one, (M, K, K, 1), up to a constant."""
    while steps.shape[-1] > 1:
        steps = _pair_up(steps, combine)
    return steps


def messages(steps: Tensor, head: Tensor, tail: Tensor | None, combine: Combine) -> tuple[Tensor, Tensor | None]:
    """The log-messages that reach each step of a chain from the left and, given a `tail`, from the right.

    `steps` is (M, K, K, N): entry (i, j, n) scores moving from state i to state j at step n. `head` and `tail`
    (M, K, 1) enter at the two ends. The results are (M, K, N), up to a constant for each step.
    """
    half = steps.shape[-1] // 2
    if not half:
        return head, tail
    before, after = messages(_pair_up(steps, combine), head, tail, combine)
    before = _interleave(before, combine((before[:, :, None, :half] + steps[..., : 2 * half : 2]).unbind(1)))
    if after is not None:
        inner = combine((steps[..., 1::2] + after[:, None, :, :half]).unbind(2))
        after = _interleave(torch.cat([inner, after[..., half:]], -1), after[..., :half])
    return before, after


def scaled_messages(steps: Tensor) -> Tensor:
    """(M, N, K) the distribution before each of (M, N, K, K) steps in probabilities, from an even one."""
    n_members, length, n_states, _ = steps.shape
    if length == 1:
        return steps.new_full((n_members, 1, n_states), 1 / n_states)
    if length % 2:  # What follows the last step is never read.
        steps = torch.cat([steps, torch.ones_like(steps[:, :1])], 1)
    left, right = steps.unflatten(1, (-1, 2)).unbind(2)
    pairs = left @ right
    even = scaled_messages(pairs * pairs.detach().sum((2, 3), keepdim=True).reciprocal())
    odd = (even[..., None] * left).sum(2)
    return torch.stack([even, odd / odd.sum(2, keepdim=True)], 2).flatten(1, 2)[:, :length]


def follow(maps: Tensor, start: Tensor) -> Tensor:
    """The (M, N) states s_n = maps[s_{n-1}, n], for (M, K, N) maps and an (M, 1) state before the first."""
    length = maps.shape[-1]
    if length == 1:
        return maps.gather(1, start[:, None])[:, 0]
    even, odd = maps[..., 0::2], maps[..., 1::2]
    after_odd = follow(odd.gather(1, even[..., : length // 2]), start)
    before_even = torch.cat([start, after_odd], -1)[:, None, : even.shape[-1]]
    return _interleave(even.gather(1, before_even)[:, 0], after_odd)
