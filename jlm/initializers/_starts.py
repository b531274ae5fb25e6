"""First labels for the cases that SCS cannot serve. Each start gives (B, S, N) labels, -1 for a row left out."""

from collections.abc import Callable

import torch
from torch import Tensor

from jlm._checks import Generators
from jlm.data import StandardizedData
from jlm.initializers._consensus import consensus, dense_clusters
from jlm.initializers._kmeans import assign, draw_rows, lloyd, seed_centers, uniforms
from jlm.initializers._least_squares import Subspaces, fit_subspaces, label_scatter, nearest

Start = Callable[[StandardizedData, int, int, Generators], Tensor]

_PROPOSALS = 8  # subsets tried for each regime of each start
_TRIMMING_STEPS = 4
# In standard units. It caps what the rows that a subset fits exactly can add to its score.
_DISTANCE_FLOOR = 1e-4


def polish(data: StandardizedData, labels: Tensor, n_regimes: int, n_steps: int, total: bool = False) -> Tensor:
    """K-subspaces: fit each regime and move each row to the nearest, leaving out the worst if they may be gross."""
    for _ in range(n_steps):
        subspaces = fit_subspaces(data, label_scatter(data, labels, n_regimes), total)
        labels = _relabel(data, subspaces, n_regimes)
    return labels


def _relabel(data: StandardizedData, subspaces: Subspaces, n_regimes: int) -> Tensor:
    distance, labels = nearest(data, subspaces, n_regimes)
    if not data.trim:
        return labels
    return labels.masked_fill_(distance > _quantile(data, distance, 1 - data.trim), -1)


def trimmed(data: StandardizedData, labels: Tensor, n_regimes: int) -> Tensor:
    """Given (B, 1, N) labels, less the rows that fit their own regime worst."""
    kept = labels
    for _ in range(_TRIMMING_STEPS):
        subspaces = fit_subspaces(data, label_scatter(data, kept, n_regimes), total=False)
        distance = subspaces.distances(data).gather(1, labels.clamp(min=0))
        kept = labels.masked_fill(distance > _quantile(data, distance, 1 - data.trim), -1)
    return kept


def _quantile(data: StandardizedData, values: Tensor, level: float) -> Tensor:
    """Over the rows that the starts rely on."""
    if data.start_weight is None:
        return values.kthvalue(max(1, int(level * values.shape[2])), 2, keepdim=True).values
    return values.masked_fill(data.start_weight[:, None] == 0, torch.nan).nanquantile(level, 2, keepdim=True)


def random_labels(data: StandardizedData, n_regimes: int, n_starts: int, rngs: Generators) -> Tensor:
    """A random partition of the rows."""
    return (uniforms(rngs, (n_starts, data.samples.n_rows), data.scale) * n_regimes).long()


def k_subspaces(data: StandardizedData, n_regimes: int, n_starts: int, rngs: Generators) -> Tensor:
    """K-subspaces from a random partition."""
    return polish(data, random_labels(data, n_regimes, n_starts, rngs), n_regimes, 5)


def _k_means(points: Tensor, data: StandardizedData, n_regimes: int, n_starts: int, rngs: Generators) -> Tensor:
    weight, points = data.full_start_weight, points - points.mean(2, keepdim=True)
    points = points / points.std(2, keepdim=True).clamp(min=_DISTANCE_FLOOR)
    centers = seed_centers(points, weight, n_regimes, uniforms(rngs, (n_starts, n_regimes), points))
    return assign(points, lloyd(points, weight, centers, max_iter=2)[0])


def local_clusters(data: StandardizedData, n_regimes: int, n_starts: int, rngs: Generators) -> Tensor:
    """K-means on [x, y], for regimes that live in different places."""
    return _k_means(data.samples.z[:, :-1], data, n_regimes, n_starts, rngs)


def regions(data: StandardizedData, n_regimes: int, n_starts: int, rngs: Generators) -> Tensor:
    """K-means on x alone, for regimes that the input decides."""
    points = data.samples.x if data.n_inputs else data.samples.z[:, :-1]
    return _k_means(points, data, n_regimes, n_starts, rngs)


def _greedy_subsets(data: StandardizedData, n_regimes: int, n_starts: int, pick: Callable[[Tensor], Tensor]) -> Tensor:
    """Add one regime at a time: of several small subsets, the one whose fit best explains what is left.

    `pick` takes (B, S, N) weights of the rows still unexplained to (B, S, proposals, size) row numbers.
    """
    z, chosen = data.samples.z, []
    weight = data.full_start_weight[:, None].expand(-1, n_starts, -1)
    left, best = weight, torch.full_like(weight, torch.inf)
    sets = torch.arange(len(z), device=z.device)[:, None]
    for k in range(n_regimes):
        subsets = z.mT[sets[..., None], pick(left).flatten(1, 2)]
        fits = fit_subspaces(data, subsets.mT @ subsets, total=False)
        distance = fits.distances(data).unflatten(1, (n_starts, _PROPOSALS)).minimum(best[:, :, None])
        score = ((distance + _DISTANCE_FLOOR).log_() @ weight[..., None]).nan_to_num_(nan=torch.inf)
        winner = score[..., 0].min(2).indices + _PROPOSALS * torch.arange(n_starts, device=z.device)
        chosen.append(fits.maps[sets, winner])
        best = distance.flatten(1, 2)[sets, winner]
        left = weight * (best >= _quantile(data, best, (k + 1) / (n_regimes + 1)))
    maps = torch.stack(chosen, 2).flatten(1, 2)
    return polish(data, _relabel(data, Subspaces.of_maps(maps, data), n_regimes), n_regimes, 1)


def minimal_subsets(data: StandardizedData, n_regimes: int, n_starts: int, rngs: Generators) -> Tensor:
    """Regimes through as few random rows as determine one."""

    def pick(weight: Tensor) -> Tensor:
        draws = uniforms(rngs, (n_starts, _PROPOSALS * data.regime_rank), weight)
        return draw_rows(weight, draws).unflatten(2, (_PROPOSALS, -1))

    return _greedy_subsets(data, n_regimes, n_starts, pick)


def windows(data: StandardizedData, n_regimes: int, n_starts: int, rngs: Generators) -> Tensor:
    """Regimes through short runs of consecutive rows, for regimes that persist in time."""
    n_rows = data.samples.n_rows
    run = torch.arange(min(3 * data.n_terms + 3, n_rows), device=data.scale.device)

    def pick(weight: Tensor) -> Tensor:
        middle = draw_rows(weight, uniforms(rngs, (n_starts, _PROPOSALS), weight))
        return (middle - len(run) // 2).clamp(0, n_rows - len(run))[..., None] + run

    return _greedy_subsets(data, n_regimes, n_starts, pick)


def neighbourhoods(data: StandardizedData, n_regimes: int, n_starts: int, rngs: Generators) -> Tensor:
    """Regimes through the rows nearest to a random input, for regimes that occupy regions."""
    x = data.samples.x
    size = min(3 * data.n_terms + 3, x.shape[2])

    def pick(weight: Tensor) -> Tensor:
        middle = draw_rows(weight, uniforms(rngs, (n_starts, _PROPOSALS), weight)).flatten(1)
        anchors = x.mT.gather(1, middle[..., None].expand(-1, -1, x.shape[1]))
        closeness = 2 * anchors @ x - x.square().sum(1, keepdim=True)
        return closeness.topk(size, 2).indices.unflatten(1, (n_starts, _PROPOSALS))

    return _greedy_subsets(data, n_regimes, n_starts, pick)


STARTS: dict[str, Start] = {
    "subsets": minimal_subsets,
    "k-subspaces": k_subspaces,
    "local": local_clusters,
    "regions": regions,
    "windows": windows,
    "neighbourhoods": neighbourhoods,
    "random": random_labels,
    "consensus": consensus,
    "clusters": dense_clusters,
}
