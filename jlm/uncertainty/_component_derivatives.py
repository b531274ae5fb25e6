"""Derivatives of each Gaussian component of a model, in the few parameters and on the few rows that concern it."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from jlm._tensors import CHUNK, join, slices
from jlm.data import Samples, StandardizedData
from jlm.models import Components, GaussianLaw, MixturePart, ModelFamily, Parameters, TailLaw, component_log_densities
from jlm.uncertainty._information import curvature_of, incommensurate

# A component's posterior probability for a row, below which it is left out. That moves a standard error by under 1e-6.
_NEGLIGIBLE = 1e-7
_BATCH = 4 * CHUNK  # elements in one table of a batch, of which autograd keeps some tens


class ComponentDerivatives:
    """Of a = log p(component, z | regime), in the `free` entries of one vector.

    A component depends on its own Gaussian and on its regime's Θ and noise. So a copy of it for each of those few
    entries does what a copy of the whole model for each of all entries would. Its weight is the same in every row,
    and is differentiated apart.
    """

    def __init__(self, family: ModelFamily, data: StandardizedData, vector: Tensor, free: Tensor) -> None:
        self._family, self._data, self._vector, self._free = family, data, vector, free
        self._parameters = parameters = family.parameters(vector, data)
        self._n_scales = parameters.tails.n_scales(data.samples, lambda: parameters.has_exact_inputs)
        self._size, n_gaussians, in_use = int(free.sum()), family.inputs.n_components, parameters.inputs.in_use()
        every = torch.arange(family.n_components, device=vector.device)
        self._places = (every if in_use is None else in_use).view(family.n_regimes, -1)  # (K, g)
        self._gaussians = self._places % n_gaussians

        # Models with one Gaussian each: where their (G, n) entries lie in the vector, and among the free ones.
        self._single, entries = family, torch.arange(len(free), device=vector.device).expand(n_gaussians, -1)
        if isinstance(family.inputs, MixturePart) and family.inputs.is_learned:
            self._single = family.with_parts(inputs=replace(family.inputs, components=1))
            entries = family.with_blocks(entries, inputs=family.block(entries[:1], "inputs").transpose(0, 1))
        self._vectors = vector[0, entries]
        self._columns = torch.where(free, free.cumsum(0) - 1, self._size)[entries]  # A last column takes the rest.
        self._local = [(self._moves(k) & free[entries]).any(0).nonzero()[:, 0] for k in range(family.n_regimes)]

        self._weight_slopes = vector.new_zeros(self._places.numel(), self._size)
        if family.inputs.is_learned:
            copies = vector.expand(self._places.numel(), -1).clone().requires_grad_()
            log_weights = self._log_weights(family.parameters(copies, data))
            self._weight_slopes = torch.autograd.grad(log_weights.trace(), copies)[0][:, free]

        self._counts = vector.new_zeros(self._places.shape)
        self._gradients = vector.new_zeros(*self._places.shape, self._size + 1)
        self._second = vector.new_zeros(self._size + 1, self._size + 1)

    def _log_weights(self, parameters: Parameters) -> Tensor:
        """(M, K·g) of the components in use."""
        log_weights = parameters.inputs.log_component_weights
        assert log_weights is not None
        return log_weights[:, self._places.flatten(), 0]

    def _of_copies(self, copies: Tensor, regime: int, gaussians: Tensor) -> tuple[Components, TailLaw]:
        """Each copy's one component, that of its own Gaussian in this regime."""
        parameters, law = self._single.parameters(copies, self._data), self._parameters.inputs
        if parameters.inputs.n_components > 1:  # They are known, and no block holds them.
            parameters = replace(
                parameters, inputs=GaussianLaw(law.mean[0, gaussians, None], law.root[0, gaussians, None])
            )
        return parameters.components.at(gaussians.new_full((len(copies), 1), regime)), parameters.tails

    def _moves(self, regime: int) -> Tensor:
        """(G, n) the entries that each Gaussian's component in this regime depends on."""
        copies = self._vectors.clone().requires_grad_()
        own, tails = self._of_copies(copies, regime, torch.arange(len(copies), device=copies.device))
        values = (own.coef, own.intercept, own.mean, own.root, own.noise, own.growth, *tails.reported().values())
        flat = torch.cat([value.flatten() for value in values if value is not None])
        return torch.autograd.grad(flat @ incommensurate(flat), copies)[0] != 0

    def _pair_cost(self, rows: Samples) -> int:
        """Elements of working memory for one component and one row."""
        return self._n_scales * rows.n_columns ** (1 + self._data.rows_differ)

    def _shares(self, rows: Samples) -> Tensor:
        """(K, g, n) p(component | regime, z)."""
        components, tails = self._parameters.components.at(self._places.view(1, -1)), self._parameters.tails
        runs = map(rows.rows, slices(rows.n_rows, self._places.numel() * self._pair_cost(rows), 2 * _BATCH))
        table = join([component_log_densities(components, tails, self._n_scales, run) for run in runs], 2)
        return table.view(*self._places.shape, -1).softmax(1)

    def _batches(self, counts: Tensor, cost: int) -> Iterator[tuple[Tensor, int]]:
        """Components that concern about as many rows, and the most that any of them does."""
        counts, order = counts.sort(descending=True)
        done, total = 0, int(counts.count_nonzero())
        while done < total:
            most = int(counts[done])
            batch = order[done : min(total, done + max(1, _BATCH // (most * cost)))]
            yield batch, most
            done += len(batch)

    def _differentiate(self, k: int, gaussians: Tensor, along: Tensor, rows: Samples, weight: Tensor) -> list[Tensor]:
        """Of b components on their own (b, n) rows: rows `along` of Σ weight · ∇²a, and of each row's ∇a."""
        shape = len(gaussians), len(along)
        copies = self._vectors[gaussians].repeat_interleave(len(along), 0).requires_grad_()
        probe = weight.repeat_interleave(len(along), 0).requires_grad_()
        components, tails = self._of_copies(copies, k, gaussians.repeat_interleave(len(along)))
        log_density = component_log_densities(components, tails, self._n_scales, rows)[:, 0]
        # A sum, and not `grad_outputs`, for which PyTorch spends over a second on importing SymPy.
        (gradient,) = torch.autograd.grad((log_density * probe).sum(), copies, create_graph=True)
        own = gradient.gather(1, along.repeat(len(gaussians))[:, None])
        return [each.unflatten(0, shape) for each in torch.autograd.grad(own.sum(), [copies, probe])]

    def add(self, rows: Samples, weight: Tensor, relevance: Tensor) -> Tensor:
        """Count rows with the (K, n) `weight` in each regime, and return the (K, n, size) ∇ log p(z | regime).

        `relevance` (K, n) is the most probability that the regime is given. Where it has none, the result is not exact.
        """
        if rows.missing is None:
            return self._add(rows, weight, relevance)
        # Complete rows are several times cheaper on their own.
        slopes, has_gaps = weight.new_empty(*weight.shape, self._size), rows.missing[0].any(0)
        for chosen, some in ((has_gaps, rows), (~has_gaps, replace(rows, missing=None))):
            if chosen.any():
                slopes[:, chosen] = self._add(some.rows(chosen), weight[:, chosen], relevance[:, chosen])
        return slopes

    def _add(self, rows: Samples, weight: Tensor, relevance: Tensor) -> Tensor:
        shares = self._shares(rows)
        matters = shares * relevance[:, None] > _NEGLIGIBLE
        shares = shares.where(matters, 0.0)
        self._counts += (shares @ weight[..., None])[..., 0]
        weight_slopes = pad(self._weight_slopes, (0, 1)).unflatten(0, self._places.shape)
        slopes, cost = shares.mT @ weight_slopes, self._pair_cost(rows)
        for k, local in enumerate(self._local):
            for batch, n_rows in self._batches(matters[k].sum(1), len(local) * cost) if len(local) else ():
                share, index = shares[k, batch].topk(n_rows, sorted=False)
                gaussians, own_rows, own_weight = (
                    self._gaussians[k, batch],
                    _gathered(rows, index),
                    share * weight[k, index],
                )
                groups = slices(len(local), index.numel() * cost, _BATCH)
                found = [self._differentiate(k, gaussians, local[group], own_rows, own_weight) for group in groups]
                hessian, gradient = (join(list(pieces), 1) for pieces in zip(*found, strict=True))
                columns, weighted = self._columns[gaussians][:, local], gradient * own_weight[:, None]
                second = hessian[..., local] + weighted @ gradient.mT
                self._second.index_put_((columns[:, :, None], columns[:, None]), second, accumulate=True)
                self._gradients[k].index_put_((batch[:, None], columns), weighted.sum(2), accumulate=True)
                cells = index[:, None] * (self._size + 1) + columns[..., None]
                slopes[k].view(-1).scatter_add_(0, cells.flatten(), (gradient * share[:, None]).flatten())
        return slopes[..., :-1]

    def second_moments(self) -> Tensor:
        """Σ weight · p(component | regime, z) · (∇²a + ∇a ∇aᵀ) over the rows added, and over all components."""
        if not self._family.inputs.is_learned:
            return self._second[:-1, :-1]
        counts, slopes = self._counts.flatten(), self._weight_slopes
        mixed = slopes.T @ (self._gradients.flatten(0, 1)[:, :-1] + counts[:, None] / 2 * slopes)
        fitted = self._family, self._data, self._vector, self._free
        of_weights = curvature_of(lambda parameters: self._log_weights(parameters) @ counts, *fitted)
        return self._second[:-1, :-1] + mixed + mixed.T - of_weights


def _gathered(rows: Samples, index: Tensor) -> Samples:
    """A data set for each line of a (B, n) index into one."""
    z, missing, errors = (
        None if field is None else field[0][..., index].movedim(-2, 0).contiguous()
        for field in (rows.z, rows.missing, rows.errors)
    )
    assert z is not None
    return Samples(z, rows.n_inputs, rows.first[index[0]], missing, errors=errors)
