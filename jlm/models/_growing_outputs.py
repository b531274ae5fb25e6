"""Noise that grows with the signal, on exact inputs: each row's noise is then the same matrix, rescaled."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from jlm._tensors import diagonal
from jlm.data import Samples
from jlm.models._components import Components
from jlm.models._densities import Gaussians
from jlm.models._growth import Growth
from jlm.models._scores import Scores, Tally


class GrowingOutputs(Gaussians):
    """For complete rows without error bars. It gives what `Growing` does, without a matrix for each row."""

    def __init__(self, components: Components, rows: Samples) -> None:
        super().__init__(components, rows)
        assert components.growth is not None
        self.whitening, n_inputs, outputs = components.whitening, rows.n_inputs, slice(rows.n_inputs, -1)
        self._growth = Growth(*(field[..., n_inputs:, None] for field in Growth.of(components.growth)))
        self._signal = components.coef @ rows.x[:, None]  # (M, C, Ny, n)
        if components.intercept is not None:
            self._signal = self._signal + components.intercept
        self._squared_sizes = self._growth.squared_sizes(self._signal)
        log_factors = self._growth.log_factors(self._squared_sizes)
        self._shrink = (-log_factors / 2).exp()
        self._scaled = (rows.z[:, None, outputs] - self._signal) * self._shrink  # residuals, with even noise
        self._white = self.whitening.transform[:, :, outputs, outputs]
        of_inputs = self.whitening.transform[:, :, :n_inputs] @ rows.z[:, None]
        self._u = torch.cat(
            [of_inputs, self._white @ self._scaled, rows.z[:, None, -1:].expand(*of_inputs.shape[:2], 1, -1)], 2
        )
        self.log_peak = self.whitening.log_peak - log_factors.sum(2) / 2

    @classmethod
    def row_cost(cls, n_components: int, rows: Samples) -> int:
        return n_components * rows.n_columns

    def whitened(self) -> Tensor:
        return self._u

    def squares(self, entries: slice) -> Tensor:
        return self._u[:, :, entries].square().sum(2)

    def moments(self, weights: Tensor, gap_weights: Tensor | None = None) -> Tensor:
        return (self._u * weights[:, :, None]) @ self._u.mT

    def expected_inputs(self) -> Tensor:
        return self.rows.x[:, None].expand(*self._u.shape[:2], -1, -1).clone()

    def tally(self, weights: Tensor) -> Tally:
        return Tally(self.moments(weights), self._scores(weights, weights))

    def with_precisions(self, weights: Tensor, precisions: Tensor) -> tuple[Tensor, Scores]:
        precise = weights * precisions
        return self._with_precise_residuals(self.moments(weights), self.moments(precise)), self._scores(
            weights, precise
        )

    def _scores(self, weights: Tensor, precise: Tensor) -> Scores:
        """`precise` holds the (M, C, n) weights of whatever has a residual in it."""
        growth, n_inputs = self._growth, self.rows.n_inputs
        weights, precise = weights[:, :, None], precise[:, :, None]
        terms = pad(self.rows.x[:, None] - self.components.mean, (0, 0, 0, 1), value=1.0)
        input_moments = (terms * weights) @ terms.mT
        precision = self._white.mT @ self._white
        pulls = precision @ self._scaled

        # The derivatives of the log-likelihood in each cell's log factor, and of that factor in the signal.
        by_factor = (precise * pulls * self._scaled - weights) / 2
        slope = 2 * growth.power * (self._signal - growth.origin) / self._squared_sizes
        by_signal = precise * pulls * self._shrink + by_factor * slope
        of_signal = (precise * self._shrink)[:, :, :, None] * self._shrink[:, :, None] * precision[..., None]
        diagonal(of_signal.movedim(4, 2)).add_((weights * slope.square() / 2).mT)
        products = (terms[:, :, :, None] * terms[:, :, None]).flatten(2, 3)

        # Those of the factor in the power and in the floor's logarithm.
        by_floor = 2 * growth.power * growth.floor.square() / self._squared_sizes
        slopes = torch.stack([growth.log_sizes(self._squared_sizes), by_floor], 2)
        table, weighted = slopes.flatten(3), (slopes * weights[:, :, None]).flatten(3)
        of_growth = torch.cat([by_factor.flatten(2)[:, :, None] @ table.mT, weighted @ table.mT / 2], 2)

        to_all_columns = (n_inputs, 0, n_inputs, 0)
        return Scores(
            input_moments,
            by_signal @ terms.mT,
            of_signal.sum(4),
            input_moments,
            pad((precise * pulls) @ pulls.mT, to_all_columns),
            pad(input_moments[..., -1:, -1:] * precision, to_all_columns),
            of_signal.flatten(2, 3) @ products.mT,
            of_growth,
        )
