"""Densities for rows that each have a noise of their own: error bars, and noise that grows with the signal."""

from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from jlm._tensors import TINY, diagonal, eye, times_each
from jlm.data import Samples
from jlm.models._components import Components
from jlm.models._densities import Gaussians
from jlm.models._growth import Growth
from jlm.models._scores import Scores, Tally


class RowByRow(Gaussians):
    """For error bars, which give each row a covariance of its own. Its moments keep an axis for the rows."""

    by_row = True

    def __init__(self, components: Components, rows: Samples, log_factors: Tensor | None = None) -> None:
        super().__init__(components, rows)
        errors = None if rows.errors is None else rows.errors.movedim(3, 1)
        self.noise = components.with_errors(errors, log_factors)  # (M, C, n, P, P)
        self.whitening = components.row_whitening(rows, self.noise)
        self.log_peak = self.whitening.log_peak
        self._u = times_each(self.whitening.transform, rows.z.mT[:, None, ..., None])[..., 0]  # (M, C, n, P + 1)

    @classmethod
    def row_cost(cls, n_components: int, rows: Samples) -> int:
        return n_components * rows.n_columns

    def whitened(self) -> Tensor:
        return self._u.mT

    def squares(self, entries: slice) -> Tensor:
        return self._u[..., entries].square().sum(3)

    def moments(self, weights: Tensor, gap_weights: Tensor | None = None) -> Tensor:
        moments = (self._u * weights[..., None])[..., None] * self._u[..., None, :]
        if self.rows.missing is not None:
            weights = weights if gap_weights is None else gap_weights
            diagonal(moments)[..., :-1] += self.rows.missing.mT[:, None] * weights[..., None]
        return moments

    def tally(self, weights: Tensor) -> Tally:
        return Tally(*self.reduced(self.moments(weights)))

    def reduced(self, moments: Tensor) -> tuple[Tensor, Scores]:
        scores, outputs = Scores.of_moments(self.whitening, moments, times_each), slice(self.rows.n_inputs, -1)
        # α is the geometric mean of the row's precisions, so that no output's units decide it.
        precisions = diagonal(self.whitening.transform)[..., outputs].square()
        seen = (precisions > 0).sum(3)
        alpha = (precisions.where(precisions > 0, 1.0).log().sum(3) / seen.clamp(min=1)).exp() * (seen > 0) + TINY
        return moments.sum(2), self._summed(scores._replace(regressors=scores.regressors * alpha[..., None, None]))

    def _summed(self, scores: Scores) -> Scores:
        return scores.map(lambda each: each.sum(2))

    def expected_inputs(self) -> Tensor:
        return self.components.mean + times_each(self.whitening.gain, self._u[..., :-1, None])[..., 0].mT

    def input_posterior(self) -> tuple[Tensor, Tensor]:
        """As that of `Residuals`."""
        to_noise = times_each(self.whitening.transform[..., :-1, :-1], self.noise[..., : self.rows.n_inputs])
        mean = self.rows.x[:, None] - times_each(to_noise.mT, self._u[..., :-1, None])[..., 0].mT
        return mean, times_each(self.whitening.gain, to_noise).movedim(2, 4)


class Growing(RowByRow):
    """Each row's noise is that at the expected size of its true values, given the row and the component.

    That is exact for exact inputs. For noisy ones the expected input is independent of the residual, to first order,
    whereas the measured one would bias Θ.
    """

    def __init__(self, components: Components, rows: Samples) -> None:
        self._growth, self._squares = _growth(components), _squared_sizes(components, rows)
        self._log_factors = self._growth.log_factors(self._squares)
        super().__init__(components, rows, self._log_factors)

    def _summed(self, scores: Scores) -> Scores:
        """The rows' scores take their noise as given. What the parameters gain by moving it is added here."""
        own, noise = self.components, self.components.with_errors(None, self._log_factors)
        seen, expected = ((each * noise).sum(4) for each in (scores.noise_seen, scores.noise_expected))
        deviations = (self._log_factors / 2).exp()
        factors = deviations[..., None] * deviations[..., None, :]
        total = super()._summed(
            scores._replace(noise_seen=scores.noise_seen * factors, noise_expected=scores.noise_expected * factors)
        )
        coef, intercept, mean, root, of_noise, table = _pulled_back(own, self.rows, (seen - expected) / 2)
        # By Fisher's identity the gradients in the inputs' mean and covariance are moments of the true inputs.
        cov = own.root @ own.root.mT
        first, second = cov @ mean, cov @ root @ own.root.mT
        moments = torch.cat([torch.cat([(second + second.mT) / 2, first], 3), pad(first.mT, (0, 1))], 2)
        return total._replace(
            input_moments=total.input_moments + moments,
            gradient=total.gradient + torch.cat([coef - intercept * own.mean.mT, intercept], 3),
            noise_seen=total.noise_seen + of_noise + of_noise.mT,
            information=self._of_maps(scores, expected),
            growth=self._of_growth(Growth.of(table), expected),
        )

    def _of_maps(self, scores: Scores, shares: Tensor) -> Tensor:
        """`shares` (M, C, n, P) is the weight with which a row sees a column's noise, whose size tells of Θ too."""
        growth, weight = self._growth, scores.input_moments[..., -1:, -1:].clamp(min=TINY**0.5)
        of_size = 2 * (growth.power * shares / self._squares).square() * (self._squares - growth.floor.square())
        precision = (scores.precision + torch.diag_embed(of_size[..., self.rows.n_inputs :]) / weight) / weight
        return precision.flatten(3).mT @ scores.input_moments.flatten(3)

    def _of_growth(self, gradient: Growth, shares: Tensor) -> Tensor:
        """The information takes each column's noise as seen alone, which can only shorten a step."""
        growth = self._growth
        slopes = [growth.log_sizes(self._squares), 2 * growth.power * growth.floor.square() / self._squares]
        table, weights = torch.stack(slopes, 2).flatten(3), shares.clamp(min=0.0).flatten(2)[:, :, None]
        pulls = torch.stack([gradient.power, gradient.floor * growth.floor[:, :, 0]], 2).sum(3)
        return torch.cat([pulls[:, :, None], (table * weights) @ table.mT / 2], 2)


def _growth(components: Components) -> Growth:
    """With an axis for the rows."""
    assert components.growth is not None
    return Growth.of(components.growth[:, :, None])


def _squared_sizes(components: Components, rows: Samples) -> Tensor:
    """(M, C, n, P). The measured inputs give a first noise, and under that the whole row gives the true values."""
    growth, coef, x = _growth(components), components.coef, slice(rows.n_inputs)
    to_true = torch.cat([eye(rows.n_inputs, coef).expand(*coef.shape[:2], -1, -1), coef], 2)
    offset = 0.0 if components.intercept is None else pad(components.intercept, (0, 0, rows.n_inputs, 0))
    prior = (to_true @ components.root).square().sum(3)[:, :, None]
    if rows.missing is not None and (gaps := rows.missing[:, None, x]).any():
        inputs, doubt = components.mean.where(gaps, rows.x[:, None]), prior * gaps.any(2)[..., None]
        first = growth.squared_sizes((to_true @ inputs + offset).mT, doubt)
    else:
        first = growth.squared_sizes((to_true @ rows.x[:, None] + offset).mT)
        if not (components.noise[..., x, x].any() or (rows.errors is not None and rows.errors[:, x, x].any())):
            return first
    given = RowByRow(components, rows, growth.log_factors(first))
    # A measured cell is corrected by its expected noise, and not built from the prior: small values keep their digits.
    to_noise = times_each(given.whitening.transform[..., :-1, :-1], given.noise)
    true = rows.z[:, None, :-1].mT - times_each(to_noise.mT, given.whitened()[:, :, :-1].mT[..., None])[..., 0]
    doubt = diagonal(given.noise) - to_noise.square().sum(3)
    if rows.missing is not None:
        gaps, explained = (
            rows.missing.mT[:, None],
            times_each(to_true[:, :, None], given.whitening.gain).square().sum(4),
        )
        true, doubt = (
            (to_true @ given.expected_inputs() + offset).mT.where(gaps, true),
            (prior - explained).where(gaps, doubt),
        )
    return growth.squared_sizes(true, doubt.clamp(min=0.0))


def _pulled_back(components: Components, rows: Samples, pulls: Tensor) -> tuple[Tensor, ...]:
    """Each component's gradients of Σ pulls · log factors, in its Θ, b, mean, root, noise and growth."""
    names, batch = ("coef", "intercept", "mean", "root", "noise", "growth"), pulls.shape[:2]
    if components.intercept is None:
        components = replace(components, intercept=components.coef.new_zeros(*components.coef.shape[:3], 1))
    with torch.inference_mode(False), torch.enable_grad():
        components = _copied(components)
        leaves = {name: getattr(components, name).expand(*batch, -1, -1).clone().requires_grad_() for name in names}
        components = replace(components, **leaves)
        log_factors = _growth(components).log_factors(_squared_sizes(components, _copied(rows)))
        return torch.autograd.grad((log_factors * pulls.clone()).sum(), [*leaves.values()], materialize_grads=True)


def _copied(record: Any) -> Any:
    """A fit's tensors are made in inference mode, and autograd takes only copies of them."""
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    return replace(record, **{name: v.detach().clone() for name, v in values.items() if isinstance(v, Tensor)})
