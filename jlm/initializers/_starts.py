"""First labels for the cases that SCS cannot serve. Each start gives (B, S, N) labels, -1 for a row left out."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from jlm._tensors import one_hot
from jlm.initializers._kmeans import Generators, assign, draw_rows, lloyd, seed_centers, uniforms
from jlm.initializers._least_squares import Subspaces, fit_subspaces, label_scatter, nearest
from jlm.initializers._problem import Problem

Start = Callable[[Problem, int, int, Generators], Tensor]

_PROPOSALS = 8  # subsets tried for each regime of each start
_REACH = 7  # rows on each side that vote on a smoothed label
_TRIMMED = 0.25  # the share of rows that may be gross errors without spoiling a start
_TRIMMING_STEPS = 4
# In standard units. It caps what the rows that a subset fits exactly can add to its score.
_DISTANCE_FLOOR = 1e-4


def polish(problem: Problem, labels: Tensor, n_regimes: int, n_steps: int) -> Tensor:
    """K-subspaces: fit each regime and move each row to the nearest, leaving out the worst if they may be gross."""
    for _ in range(n_steps):
        subspaces = fit_subspaces(problem, label_scatter(problem, labels, n_regimes), total=False)
        labels = _relabel(problem, subspaces, n_regimes)
    return labels


def _relabel(problem: Problem, subspaces: Subspaces, n_regimes: int) -> Tensor:
    distance, labels = nearest(problem, subspaces, n_regimes)
    if problem.background is None:
        return labels
    return labels.masked_fill_(distance > _quantile(problem, distance, 1 - _TRIMMED), -1)


def trimmed(problem: Problem, labels: Tensor, n_regimes: int) -> Tensor:
    """Given (B, 1, N) labels, less the rows that fit their own regime worst."""
    kept = labels
    for _ in range(_TRIMMING_STEPS):
        subspaces = fit_subspaces(problem, label_scatter(problem, kept, n_regimes), total=False)
        distance = subspaces.distances(problem).gather(1, labels.clamp(min=0))
        kept = labels.masked_fill(distance > _quantile(problem, distance, 1 - _TRIMMED), -1)
    return kept


def _quantile(problem: Problem, values: Tensor, level: float) -> Tensor:
    """Over the rows that the starts rely on."""
    if problem.start_weight is None:
        return values.kthvalue(max(1, int(level * values.shape[2])), 2, keepdim=True).values
    return values.masked_fill(problem.start_weight[:, None] == 0, torch.nan).nanquantile(level, 2, keepdim=True)


def smoothed(labels: Tensor, n_regimes: int) -> Tensor:
    """Each row takes the label that is commonest around it in time."""
    votes = avg_pool1d(one_hot(labels, n_regimes).flatten(1, 2), 2 * _REACH + 1, stride=1, padding=_REACH)
    return votes.unflatten(1, (-1, n_regimes)).max(2).indices


def random_labels(problem: Problem, n_regimes: int, n_starts: int, rngs: Generators) -> Tensor:
    """A random partition of the rows."""
    return (uniforms(rngs, (n_starts, problem.samples.n_rows), problem.scale) * n_regimes).long()


def k_subspaces(problem: Problem, n_regimes: int, n_starts: int, rngs: Generators) -> Tensor:
    """K-subspaces from a random partition."""
    return polish(problem, random_labels(problem, n_regimes, n_starts, rngs), n_regimes, 5)


def local_clusters(problem: Problem, n_regimes: int, n_starts: int, rngs: Generators) -> Tensor:
    """K-means on [x, y], for regimes that live in different places."""
    points, weight = problem.samples.z[:, :-1], problem.reliance
    points = points - points.mean(2, keepdim=True)
    points = points / points.std(2, keepdim=True).clamp(min=_DISTANCE_FLOOR)
    centers = seed_centers(points, weight, n_regimes, uniforms(rngs, (n_starts, n_regimes), points))
    return assign(points, lloyd(points, weight, centers, max_iter=2)[0])


def _greedy_subsets(problem: Problem, n_regimes: int, n_starts: int, pick: Callable[[Tensor], Tensor]) -> Tensor:
    """Add one regime at a time: of several small subsets, the one whose fit best explains what is left.

    `pick` takes (B, S, N) weights of the rows still unexplained to (B, S, proposals, size) row numbers.
    """
    z, chosen = problem.samples.z, []
    weight = problem.reliance[:, None].expand(-1, n_starts, -1)
    left, best = weight, torch.full_like(weight, torch.inf)
    sets = torch.arange(len(z), device=z.device)[:, None]
    for k in range(n_regimes):
        subsets = z.mT[sets[..., None], pick(left).flatten(1, 2)]
        fits = fit_subspaces(problem, subsets.mT @ subsets, total=False)
        distance = fits.distances(problem).unflatten(1, (n_starts, _PROPOSALS)).minimum(best[:, :, None])
        score = ((distance + _DISTANCE_FLOOR).log_() @ weight[..., None]).nan_to_num_(nan=torch.inf)
        winner = score[..., 0].min(2).indices + _PROPOSALS * torch.arange(n_starts, device=z.device)
        chosen.append(fits.maps[sets, winner])
        best = distance.flatten(1, 2)[sets, winner]
        left = weight * (best >= _quantile(problem, best, (k + 1) / (n_regimes + 1)))
    maps = torch.stack(chosen, 2).flatten(1, 2)
    return polish(problem, _relabel(problem, Subspaces.of_maps(maps, problem), n_regimes), n_regimes, 1)


def minimal_subsets(problem: Problem, n_regimes: int, n_starts: int, rngs: Generators) -> Tensor:
    """Regimes through as few random rows as determine one."""

    def pick(weight: Tensor) -> Tensor:
        draws = uniforms(rngs, (n_starts, _PROPOSALS * problem.n_terms), weight)
        return draw_rows(weight, draws).unflatten(2, (_PROPOSALS, -1))

    return _greedy_subsets(problem, n_regimes, n_starts, pick)


def windows(problem: Problem, n_regimes: int, n_starts: int, rngs: Generators) -> Tensor:
    """Regimes through short runs of consecutive rows, for regimes that persist in time."""
    n_rows = problem.samples.n_rows
    run = torch.arange(min(3 * problem.n_terms + 3, n_rows), device=problem.scale.device)

    def pick(weight: Tensor) -> Tensor:
        middle = draw_rows(weight, uniforms(rngs, (n_starts, _PROPOSALS), weight))
        return (middle - len(run) // 2).clamp(0, n_rows - len(run))[..., None] + run

    return _greedy_subsets(problem, n_regimes, n_starts, pick)


def neighbourhoods(problem: Problem, n_regimes: int, n_starts: int, rngs: Generators) -> Tensor:
    """Regimes through the rows nearest to a random input, for regimes that occupy regions."""
    x = problem.samples.x
    size = min(3 * problem.n_terms + 3, x.shape[2])

    def pick(weight: Tensor) -> Tensor:
        middle = draw_rows(weight, uniforms(rngs, (n_starts, _PROPOSALS), weight)).flatten(1)
        anchors = x.mT.gather(1, middle[..., None].expand(-1, -1, x.shape[1]))
        closeness = 2 * anchors @ x - x.square().sum(1, keepdim=True)
        return closeness.topk(size, 2).indices.unflatten(1, (n_starts, _PROPOSALS))

    return _greedy_subsets(problem, n_regimes, n_starts, pick)


STARTS: dict[str, Start] = {
    "subsets": minimal_subsets,
    "k-subspaces": k_subspaces,
    "local": local_clusters,
    "windows": windows,
    "neighbourhoods": neighbourhoods,
    "random": random_labels,
}
