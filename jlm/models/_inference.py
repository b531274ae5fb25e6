"""What a batch of models says about rows: their densities, evidence and regimes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from jlm._tensors import CHUNK, diagonal, join, one_hot, slices
from jlm.data import Samples
from jlm.models._components import HALF_LOG_2PI, Components
from jlm.models._densities import Among, Gaussians, Piecewise, Products, Residuals
from jlm.models._growing_outputs import GrowingOutputs
from jlm.models._imputed import Imputed
from jlm.models._laws import Density, TailLaw
from jlm.models._parameters import Parameters
from jlm.models._row_by_row import Growing, RowByRow

_SHORTEST_RUN = 32  # rows: on fewer, the components' own matrices are most of the work
_MANY_ROWS = 10_000  # on fewer, the time saved by products is not worth their last digits
_RULED_OUT = -1e100  # a log-probability that stays finite under sums and derivatives


def gaussians_for(rows: Samples, standardized: bool, n_components: int, grows: bool) -> type[Gaussians]:
    """The fastest way that is exact for these rows. `Products` must also suit the components."""
    if grows or rows.errors is not None:
        return Growing if grows else RowByRow
    return Products if standardized and rows.missing is None and rows.products_pay(n_components) else Residuals


def component_log_densities(components: Components, tails: TailLaw, n_scales: int, rows: Samples) -> Tensor:
    """(M, C, n) on rows in standard units. Each of their B data sets serves M / B consecutive models."""
    n_members = len(components.coef)
    if tails.is_gaussian:  # As components of one model they need no copies of their rows.
        components = components.side_by_side(rows.n_sets)
    else:
        rows = rows.sets(torch.arange(n_members, device=rows.z.device) // (n_members // rows.n_sets))
    gaussians = tails.split(components, n_scales)
    kind = gaussians_for(rows, True, gaussians.coef.shape[1], gaussians.growth is not None)
    if kind is Products and not Products.suits(gaussians):
        kind = Residuals
    return tails.density(kind(gaussians, rows), n_scales).log_density.reshape(n_members, -1, rows.n_rows)


@dataclass(frozen=True, eq=False)
class Span:
    """Rows that the law must see together, with their emissions."""

    rows: Samples
    density: Density | Piecewise
    log_emission: Tensor  # (M, K, n) log p(z_n | k), gross errors included
    inlier: Tensor | None  # (M, K, n) the probability that a row in regime k is no gross error

    def of_inliers(self, resp: Tensor) -> Tensor:
        return resp if self.inlier is None else resp * self.inlier

    def pieces(self) -> Iterable[tuple[slice, Density]]:
        """The density, in runs that fit the cache."""
        return self.density.pieces() if isinstance(self.density, Piecewise) else [(slice(None), self.density)]


class _Emission:
    """How the components of M models are evaluated on rows like those of `samples`."""

    def __init__(self, parameters: Parameters, samples: Samples, standardized: bool) -> None:
        self._tails, self._law = tails, law = parameters.tails, parameters.switching
        self._n_scales = tails.n_scales(samples, lambda: parameters.has_exact_inputs)
        components, self._n_components = parameters.components, parameters.components.coef.shape[1]
        is_plain = tails.is_gaussian and samples.errors is None and not parameters.grows
        worth_a_look = not is_plain or len(parameters.coef) * self._n_components * samples.n_rows > CHUNK
        self._places = parameters.inputs.in_use() if worth_a_look else None
        self._gaussians = tails.split(
            components if self._places is None else components.at(self._places), self._n_scales
        )
        n_gaussians = self._gaussians.coef.shape[1]
        # The residuals of a mixture's many Gaussians are dear enough to look whether the user's units allow products.
        measured = not standardized and parameters.inputs.n_components > 1 and samples.n_rows >= _MANY_ROWS
        self._kind = gaussians_for(samples, standardized or measured, n_gaussians, parameters.grows)
        if law.confines:
            self._kind = gaussians_for(samples, False, n_gaussians, parameters.grows)
        elif self._kind is Growing and samples.missing is None and samples.errors is None:
            self._kind = GrowingOutputs if parameters.has_exact_inputs else Growing
        elif self._kind is Products:
            sizes = samples.z.norm(dim=2).amax(0) / samples.n_rows**0.5 if measured else None
            self._kind = Products if Products.suits(self._gaussians, sizes) else Residuals
        elif standardized and not self._kind.by_row and Imputed.serves(samples) and Imputed.suits(self._gaussians):
            self._kind = Imputed
        self.row_cost = self._kind.row_cost(n_gaussians, samples)

    def __call__(self, rows: Samples) -> Density:
        """The densities of the components in use."""
        density = self._law.confine(self._tails.density(self._kind(self._gaussians, rows), self._n_scales))
        return density if self._places is None else Among(density, self._places, self._n_components)


def _log_density_of_x(parameters: Parameters, rows: Samples) -> Tensor:
    """(M, K·g, n) the weighed log p(x) of each component in use."""
    rows = rows.without_outputs()
    return _Emission(parameters, rows, False)(rows).log_density


def _exactly(parameters: Parameters, rows: Samples) -> Any:
    return gaussians_for(rows, False, 0, parameters.grows)(parameters.components, rows)


def row_noise(parameters: Parameters, rows: Samples) -> Tensor:
    """(M, K, n, P, P) the covariance of each row's noise in each regime, where the rows differ in it."""
    shape = *parameters.coef.shape[:2], -1, -1, -1
    runs = slices(rows.n_rows, parameters.coef.shape[:2].numel() * rows.n_columns)
    return join([_exactly(parameters.pooled(), rows.rows(run)).noise.expand(shape) for run in runs], 2)


def input_posteriors(parameters: Parameters, rows: Samples) -> tuple[Tensor, Tensor, Tensor]:
    """Before any border is heeded: the (M, C, n) weighed log p(z) of each component, and its `input_posterior`."""
    gaussians = _exactly(parameters, rows)
    return gaussians.log_density, *gaussians.input_posterior()


def within_labels(log_emission: Tensor, rows: Samples) -> Tensor:
    """With the regimes ruled out that a row's known label excludes."""
    if rows.labels is None:
        return log_emission
    allowed = (one_hot(rows.labels, log_emission.shape[1]) > 0) | (rows.labels[:, None] < 0)
    return torch.where(allowed, log_emission, _RULED_OUT)


def log_densities(parameters: Parameters, samples: Samples, standardized: bool = True) -> Tensor:
    """(M, K, N) log p(z_n | k) of rows, if they are no gross errors and whatever their labels."""
    emission = _Emission(parameters, samples, standardized)
    runs = slices(samples.n_rows, min(len(parameters.coef) * emission.row_cost, CHUNK // _SHORTEST_RUN))
    return join([parameters.inputs.mix(emission(samples.rows(run))).log_density for run in runs], 2)


def split_densities(parameters: Parameters, rows: Samples, standardized: bool = True) -> tuple[Tensor, Tensor]:
    """Likewise log p(y | x, k) and log p(x | k)."""
    joint = log_densities(parameters, rows, standardized)
    if not rows.n_inputs:
        return joint, torch.zeros_like(joint)
    of_x = log_densities(parameters.of_inputs(), rows.of_inputs(), standardized)
    return joint.sub_(of_x), of_x


def output_densities(parameters: Parameters, rows: Samples) -> Tensor:
    """The first of those alone, for rows in standard units."""
    is_plain = parameters.inputs.n_components == 1 and parameters.tails.is_gaussian and not parameters.grows
    if not is_plain or rows.missing is not None or rows.errors is not None:
        return split_densities(parameters, rows)[0]
    whitening, outputs = parameters.whitening, slice(rows.n_inputs, -1)
    peak = -(diagonal(whitening.output_root).log() + HALF_LOG_2PI).sum(2, keepdim=True)
    return torch.add(peak, rows.squared_norms(whitening.transform[:, :, outputs]), alpha=-0.5)


def _span(parameters: Parameters, rows: Samples, density: Density | Piecewise) -> Span:
    log_density = density.log_density
    if parameters.switching.conditions_on_inputs:
        log_density = parameters.inputs.without_evidence_of_x(log_density, lambda: _log_density_of_x(parameters, rows))
    log_emission, inlier = parameters.outliers.contaminate(log_density, rows)
    return Span(rows, density, within_labels(log_emission, rows), inlier)


def spans(parameters: Parameters, samples: Samples, standardized: bool = False) -> Iterator[Span]:
    """Walk through the rows in cache-sized runs, or all at once under a sequential law or with groups."""
    emission, law = _Emission(parameters, samples, standardized), parameters.switching
    cost = len(parameters.coef) * (emission.row_cost + law.row_cost)

    cost = min(cost, CHUNK // _SHORTEST_RUN)

    def density(rows: Samples) -> Density:
        return parameters.inputs.mix(emission(rows))

    if (law.sequential or samples.groups is not None) and cost * samples.n_rows > CHUNK:
        yield _span(parameters, samples, Piecewise(density, samples, cost, keep=standardized))
        return
    for run in slices(samples.n_rows, cost):
        rows = samples.rows(run)
        yield _span(parameters, rows, density(rows))


def log_emissions(parameters: Parameters, samples: Samples) -> Tensor:
    """(M, K, N) log p(z_n | k)."""
    return join([span.log_emission for span in spans(parameters, samples)], 2)


def log_evidence(parameters: Parameters, samples: Samples, standardized: bool = False) -> Tensor:
    """(M, N) log p(z_n | earlier rows). Differentiable."""
    runs = spans(parameters, samples, standardized)
    return join([parameters.switching.log_evidence(span.log_emission, span.rows) for span in runs], 1)


def responsibilities(parameters: Parameters, samples: Samples, standardized: bool = False) -> Tensor:
    """(M, K, N). What a row lacks of 1 is its probability of being a gross error."""
    law, runs = parameters.switching, spans(parameters, samples, standardized)
    return join([span.of_inliers(law.infer(span.log_emission, span.rows).resp) for span in runs], 2)


def output_residuals(parameters: Parameters, rows: Samples) -> Tensor:
    """(M, K, Ny, n) the whitened residuals of y given x in each regime, with one Gaussian for its inputs."""
    return _exactly(parameters.pooled(), rows).whitened()[:, :, rows.n_inputs : -1]


def far_rows(parameters: Parameters, samples: Samples, level: float) -> Tensor:
    """(M, N) the rows whose residuals have a tail probability below `level` in every regime.

    Rows with gaps or without weight are never among them.
    """
    (n_members, n_regimes, n_outputs, _), parameters = parameters.coef.shape, parameters.pooled()
    filled, bound = replace(samples, missing=None), parameters.tails.bound(n_outputs, level)
    runs = map(filled.rows, slices(samples.n_rows, n_members * n_regimes * samples.n_columns))
    far = join([output_residuals(parameters, rows).square().sum(2).amin(1) > bound for rows in runs], 1)
    if samples.missing is not None:
        far &= ~samples.missing.any(1)
    return far if samples.weight is None else far & (samples.weight > 0)
