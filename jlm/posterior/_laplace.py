"""Gaussians that fit a density around some of its peaks, from its values alone.

Differences over about one deviation see the width of a peak whose curvature vanishes, as that of twin regimes does.
"""

import torch
from torch import Tensor

from jlm._tensors import diagonal, eigh, eye
from jlm.posterior._reference import Reference
from jlm.posterior._tempering import LogDensity

_FIRST_STEP = 0.03
_MOST_TRIES, _MOST_TURNS = 12, 3
_FLAT = 0.02  # of the curvature along the axes: a direction with less is measured again, as an axis of its own
_NEGLIGIBLE = 12.0  # in the log of a peak's mass, below the largest
_SAME = 2.0  # deviations, within which two peaks are one


def _around(target: LogDensity, points: Tensor, steps: Tensor) -> Tensor:
    """(2, J, S) the values on either side of (J, d) points, for (J, S, d) steps."""
    both = points[:, None] + torch.stack([steps, -steps])
    return target(both.flatten(0, 2)).view(both.shape[:3])


def _scaled(target: LogDensity, points: Tensor, values: Tensor, axes: Tensor) -> tuple[Tensor, Tensor]:
    """The (J, d, d) axes, each stretched until the density falls by about 1/2 along it, and the values there."""
    for attempt in range(_MOST_TRIES):
        sides = _around(target, points, axes)
        # At an edge of the support, the side that is inside stands for both.
        fall = values[:, None] - sides.where(sides.isfinite(), sides.flip(0)).mean(0)
        if ((fall > 0.3) & (fall < 0.8)).all() or attempt == _MOST_TRIES - 1:
            break
        # The first guess is exact for a Gaussian, and would swing for ever on a flatter peak.
        factor = (0.5 / fall.clamp(min=1e-12)) ** (0.5 if attempt < 2 else 0.3)
        axes = axes * factor.clamp(1e-3, 4.0)[..., None]
    return axes, sides


def _newton(target: LogDensity, points: Tensor, values: Tensor, axes: Tensor) -> tuple[Tensor, Tensor, bool]:
    """Axes along which the curvature is 1, the step to the top, and whether no direction was too flat to measure."""
    axes, sides = _scaled(target, points, values, axes)
    first, second = torch.triu_indices(axes.shape[1], axes.shape[1], 1, device=axes.device)
    own = 2 * values[:, None] - sides.sum(0)
    pairs = 2 * values[:, None] - _around(target, points, (axes[:, first] + axes[:, second]) / 2).sum(0)
    curvature = torch.diag_embed(own.where(own.isfinite(), 1.0))
    between = (2 * pairs - (own[:, first] + own[:, second]) / 2).nan_to_num(0.0, 0.0, 0.0)
    curvature[:, first, second] = curvature[:, second, first] = between
    sizes, directions = eigh(curvature)
    turn = directions.mT * sizes.abs().clamp(min=_FLAT / 2).rsqrt()[..., None]
    slope = turn @ ((sides[0] - sides[1]) / 2).nan_to_num(0.0, 0.0, 0.0)[..., None]
    return turn @ axes, (slope.mT @ turn @ axes)[:, 0], bool((sizes > _FLAT).all())


def laplace(target: LogDensity, points: Tensor) -> Reference:
    """Around (J, d) points near peaks, at which `target` is finite. Those that carry little mass are left out."""
    values, axes = target(points), _FIRST_STEP * eye(points.shape[1], points).expand(len(points), -1, -1)
    for _ in range(_MOST_TURNS):
        axes, step, is_measured = _newton(target, points, values, axes)
        offers = points + step * points.new_tensor([0.0, 0.3, 1.0])[:, None, None]
        found, best = target(offers.flatten(0, 1)).view(3, -1).max(0)
        gain, values, points = found - values, found, offers[best, torch.arange(len(best), device=best.device)]
        if is_measured and gain.max() < 1.0:
            break
    else:
        axes = _scaled(target, points, values, axes)[0]
    upper = torch.linalg.qr(axes, mode="r").R
    roots = upper.mT * diagonal(upper).sign()[:, None]
    mass = values + diagonal(roots).log().sum(1)
    distance = torch.linalg.solve_triangular(roots, (points - points[:, None]).mT, upper=False).norm(dim=1)
    repeats = ((distance < _SAME) & (mass[:, None] > mass)).any(0)
    kept = ~repeats & (mass > mass.max() - _NEGLIGIBLE)
    # A Gaussian's mass is a rough guess at a peak's, so the lesser ones get more than their share.
    return Reference((mass[kept] / 2).log_softmax(0), points[kept], roots[kept])
