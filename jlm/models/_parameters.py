"""The parameters of a batch of M models, as tensors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from jlm._tensors import cholesky, diagonal, eye
from jlm.data import Samples, SignalSizes, StandardizedData
from jlm.models._components import Components, Whitening
from jlm.models._growth import Growth
from jlm.models._laws import InputLaw, OutlierLaw, SwitchingLaw, TailLaw


@dataclass(frozen=True, eq=False)
class Parameters:
    coef: Tensor  # (M, K, Ny, Nd)
    intercept: Tensor | None  # (M, K, Ny, 1)
    noise_var: Tensor  # (M, K or 1, P), inputs first
    noise_corr: Tensor | None  # (M, K or 1, Ny, Ny) of the outputs' noise
    tails: TailLaw
    inputs: InputLaw
    switching: SwitchingLaw
    outliers: OutlierLaw
    typical_errors: Tensor | None = None  # (M or 1, P) variances, if the rows have error bars
    growth: Tensor | None = None  # (M, 1, 5, P) the table of a `Growth`, whose factors `noise_var` leaves out

    @property
    def grows(self) -> bool:
        return self.growth is not None

    def with_growth(self, table: Tensor, sizes: Tensor) -> Self:
        """With that table, and the variances that leave the noise as it is at true values of these (M, P) sizes."""

        def log_factors(table: Tensor | None) -> Tensor | float:
            growth = None if table is None else Growth.of(table)
            return 0.0 if growth is None else growth.log_factors(growth.squared_sizes(growth.origin + sizes[:, None]))

        change = torch.as_tensor(log_factors(self.growth) - log_factors(table))
        return replace(self, noise_var=self.noise_var * change.exp(), growth=table)

    def in_units_of(self, sizes: Tensor) -> Self:
        """The same models, with `noise_var` as the variances at these (M or 1, P) sizes."""
        if self.growth is None:
            return self
        growth = Growth.of(self.growth)
        return self.with_growth(growth._replace(unit=sizes[:, None], offset=0 * growth.offset).table, sizes)

    def for_rows(self, rows: Samples) -> Self:
        """With a `whitening` that is typical of these rows."""
        own = replace(self, typical_errors=rows.typical_errors())
        if self.growth is None:
            return own
        return own.in_units_of(SignalSizes.measured(rows, Growth.of(self.growth).origin[:, 0]).typical)

    @cached_property
    def noise_cov(self) -> Tensor:
        """(M, K or 1, P, P)."""
        cov, n_inputs = torch.diag_embed(self.noise_var), self.coef.shape[3]
        if self.noise_corr is None:
            return cov
        deviation = self.noise_var[..., n_inputs:, None].sqrt()
        between = deviation * deviation.mT * (self.noise_corr - eye(deviation.shape[2], cov))
        return cov + pad(between, (n_inputs, 0, n_inputs, 0))

    @property
    def own_output_var(self) -> Tensor:
        """(M, K or 1, Ny) the variance of each output's noise, given that of the outputs before it."""
        variances = self.noise_var[..., self.coef.shape[3] :]
        return variances if self.noise_corr is None else variances * diagonal(cholesky(self.noise_corr)).square()

    @cached_property
    def components(self) -> Components:
        inputs, repeat = self.inputs, self.inputs.per_component
        maps = repeat(self.coef), None if self.intercept is None else repeat(self.intercept)
        own = inputs.mean, inputs.root, repeat(self.noise_cov), inputs.log_component_weights
        return Components(maps[0], maps[1], *own, self.typical_errors, growth=self.growth)

    @property
    def whitening(self) -> Whitening:
        """For a row of ordinary quality, where tails, error bars or growth make rows differ."""
        return self.components.whitening

    @property
    def has_exact_inputs(self) -> bool:
        variances = (self.noise_var, self.typical_errors)
        return not any(v[..., : self.coef.shape[3]].any() for v in variances if v is not None)

    def pooled(self) -> Self:
        """With one Gaussian for each regime, for work that needs only their extent."""
        inputs = self.inputs.pooled()
        return self if inputs is self.inputs else replace(self, inputs=inputs)

    def of_inputs(self) -> Self:
        """The same models without their outputs, for the density of x in each regime."""
        x = slice(self.coef.shape[3])
        errors = None if self.typical_errors is None else self.typical_errors[:, x]
        growth = None if self.growth is None else self.growth[..., x]
        maps: Any = {"coef": self.coef[:, :, :0], "intercept": None, "growth": growth}
        return replace(self, **maps, noise_var=self.noise_var[..., x], noise_corr=None, typical_errors=errors)

    def rescaled(self, center: Tensor, scale: Tensor) -> Self:
        """The same models for the data center + scale · z, both (M, P)."""
        n_inputs = self.coef.shape[-1]
        shift, stretch = center[:, None, :, None], scale[:, None, :, None]
        x_shift, x_stretch = shift[:, :, :n_inputs], stretch[:, :, :n_inputs]
        y_shift, y_stretch = shift[:, :, n_inputs:], stretch[:, :, n_inputs:]
        coef = self.coef * y_stretch / x_stretch.mT
        return type(self)(
            coef,
            None if self.intercept is None else y_shift + y_stretch * self.intercept - coef @ x_shift,
            self.noise_var * scale[:, None].square(),
            self.noise_corr,
            self.tails,
            self.inputs.rescaled(center, scale),
            self.switching.rescaled(center, scale),
            self.outliers.rescaled(center, scale),
            None if self.typical_errors is None else self.typical_errors * scale.square(),
            None if self.growth is None else Growth.of(self.growth).rescaled(center[:, None], scale[:, None]).table,
        )

    def in_user_units(self, data: StandardizedData) -> Self:
        return self.rescaled(data.center, data.scale)

    def in_standard_units(self, data: StandardizedData) -> Self:
        return self.rescaled(-data.center / data.scale, 1 / data.scale)
