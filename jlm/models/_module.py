"""A model as a PyTorch module. See "In PyTorch" in docs/model.md."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from jlm._checks import check_groups, sequence_starts
from jlm._tensors import CPU, to_tensor
from jlm.data import Samples, StandardizedData
from jlm.models._family import ModelFamily
from jlm.models._inference import log_evidence
from jlm.models._options import Trait, check_combination
from jlm.models._parameters import Parameters

_PARTS = ("noise", "tails", "inputs", "switching", "outliers", "growth")
_LEAST_LOGIT = -700.0  # it stands for a probability of zero, and has a gradient that is not NaN


def _real_form(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj()).flatten(-2) if values.is_complex() else values


class JumpModule(nn.Module):
    """What `JumpLinearModel.to_torch` returns. Its parameters may take any values.

    `coef` and `intercept` are Θ and b. `noise`, `tails`, `inputs`, `switching` and `outliers` hold what a fit
    would estimate of those parts, as logarithms, logits and Cholesky factors, or are None. With `per_channel`,
    `channels` holds the logarithm of a factor on each column's variance. To hold a part, call `requires_grad_(False)`.

    These stay as they are: the noise's power and its ratios between the columns, an `Alphabet`, a chain's zeros, a
    gate's landmarks and scales, and the outliers' distribution. A `state_dict` holds the ratios, and the rest comes
    from the model whose module loads it. Other transitions, and the share of outliers, stay above about 1e-10.

    A model does not record `shared_coef` or `coef_pattern`, so tie those with `torch.nn.utils.parametrize`. Error bars
    are not covered.
    """

    coef: Tensor
    intercept: Tensor | None
    channels: Tensor | None
    held: Tensor
    noise_shape: Tensor
    noise_factors: Tensor

    def __init__(self, model: Any, per_channel: bool = False) -> None:
        super().__init__()
        self._model = model
        self._engines: dict[torch.device, tuple[ModelFamily, StandardizedData]] = {}
        self.coef = nn.Parameter(to_tensor(model.coef))
        self.register_parameter(
            "intercept", None if model.intercept is None else nn.Parameter(to_tensor(model.intercept))
        )
        (family, data), given = self._engine(CPU), model._parameters()
        if not given.whitening.log_peak.isfinite().all():
            raise ValueError(
                "This model has no density, since some columns have no noise. Give it a positive output_var."
            )
        vector = family.encode(given, data)
        vector = vector.masked_fill(vector.isneginf(), _LEAST_LOGIT)
        for name in _PARTS:
            values = family.block(vector, name)[0].flatten()[self._free(family, name)]
            self.register_parameter(name, nn.Parameter(values) if len(values) else None)
        columns = torch.zeros(model.n_inputs + model.n_outputs, dtype=torch.float64)
        self.register_parameter("channels", nn.Parameter(columns) if per_channel else None)
        self.register_buffer("held", vector)
        self.register_buffer("noise_shape", data.noise_shape)
        # They are 1, unless the regimes' variances are no multiples of one another.
        self.register_buffer(
            "noise_factors", (given.noise_var / family.parameters(vector, data).noise_var).nan_to_num(1.0)
        )

    def _engine(self, device: torch.device) -> tuple[ModelFamily, StandardizedData]:
        """The family, and the constants that it reads, with the user's units as the standard ones."""
        if device not in self._engines:
            real, given = self._model._real, self._model._parameters(device)
            rows = Samples.from_arrays(np.zeros((1, 1, real.n_inputs)), np.zeros((1, 1, real.n_outputs)), device=device)
            shape = given.noise_var.amax(1)
            if given.noise_corr is not None:  # As in a fit, the inputs' noise then follows the outputs' mean variance.
                shape[:, real.n_inputs :] = shape[:, real.n_inputs :].mean()
            units = torch.zeros_like(shape), torch.ones_like(shape)
            data = StandardizedData(rows, real.intercept is not None, *units, shape, units[1][:, :1], None, None)
            family, data = real._family.matching(given, data)
            self._engines[device] = ModelFamily(*cast(Any, [part.unbounded(given) for part in family.parts])), data
        return self._engines[device]

    @staticmethod
    def _free(family: ModelFamily, name: str) -> Tensor:
        return to_tensor(np.flatnonzero(getattr(family, name).free()))

    def _parameters_now(self) -> tuple[ModelFamily, Parameters]:
        family, data = self._engine(self.coef.device)
        maps = self.coef.to(torch.complex128 if self.coef.is_complex() else torch.float64)
        if maps.is_complex():
            maps = torch.stack([_real_form(maps.conj()), _real_form(1j * maps.conj())], 2).flatten(1, 2)
        if self.intercept is not None:
            maps = torch.cat([maps, _real_form(self.intercept)[..., None]], 2)
        blocks = [maps[None]]
        for name in _PARTS:
            block = family.block(self.held.double(), name)
            if (values := getattr(self, name)) is not None:
                block = (
                    block.flatten()
                    .index_put((self._free(family, name).to(block.device),), values.double())
                    .view_as(block)
                )
            blocks.append(block)
        found = family.parameters_of(blocks, replace(data, noise_shape=self.noise_shape.double()))
        variances = found.noise_var * self.noise_factors
        if self.channels is not None:
            variances = variances * self.channels.exp().repeat_interleave(1 + self.coef.is_complex())
        return family, replace(found, noise_var=variances)

    def _rows(self, X: Any, Y: Any, lengths: Any, groups: Any) -> Samples:
        dtype, device = torch.complex128 if self.coef.is_complex() else torch.float64, self.coef.device
        sides: list[Tensor] = []
        for name, side, width in (("Y", Y, self._model.n_outputs), ("X", X, self._model.n_inputs)):
            if side is None and name == "X" and not width:
                side = sides[0][:, :0]
            side = side if isinstance(side, Tensor) else to_tensor(side, device)
            side = side[:, None] if side.ndim == 1 else side
            if side.ndim != 2 or side.shape[1] != width or not len(side) or (sides and len(side) != len(sides[0])):
                raise ValueError(
                    f"{name} must have one row for each sample and {width} columns, got {tuple(side.shape)}."
                )
            if (side.is_complex() and not dtype.is_complex) or side.isinf().any():
                raise ValueError(f"{name} holds infinite or complex numbers, which this model has no density for.")
            sides.insert(0, side.to(device, dtype))
        cells = torch.cat(sides, 1)
        missing = cells.isnan()
        z = pad(_real_form(cells.masked_fill(missing, 0.0)), (0, 1), value=1.0).T[None]
        missing = missing.repeat_interleave(1 + dtype.is_complex, 1).T[None]
        return Samples(
            z.contiguous(),
            self._model._real.n_inputs,
            to_tensor(sequence_starts(lengths, len(cells)), device),
            missing if missing.any() else None,
            groups=None if groups is None else to_tensor(check_groups(groups, len(cells)), device),
        )

    def log_prob(self, X: Any, Y: Any, conditional: bool = False, *, lengths: Any = None, groups: Any = None) -> Tensor:
        """(N,) log p(x, y) of each row, or log p(y | x) if `conditional`. They add up to the model's `log_likelihood`.

        It is differentiable in the parameters, in X and in Y, and computed in float64. NaN cells are integrated out.
        """
        (family, parameters), rows = self._parameters_now(), self._rows(X, Y, lengths, groups)
        lacks_inputs = rows.missing is not None and rows.missing[:, : rows.n_inputs].any()
        check_combination(family.parts, {Trait.MISSING_INPUTS: lacks_inputs, Trait.GROUPS: groups is not None})
        values = log_evidence(parameters, rows)[0]
        if conditional and rows.n_inputs:
            values = values - log_evidence(parameters, rows.without_outputs())[0]
        if not values.isfinite().all():
            raise ValueError("The rows have no finite density under these parameters. Lower the learning rate.")
        return values

    def forward(self, X: Any, Y: Any, conditional: bool = False, *, lengths: Any = None, groups: Any = None) -> Tensor:
        """`log_prob`."""
        return self.log_prob(X, Y, conditional, lengths=lengths, groups=groups)

    def log_prior(self) -> Tensor:
        """What `JumpRegression` adds to the log-likelihood, to steady a mixture of inputs, a gate or a histogram."""
        family, parameters = self._parameters_now()
        return (parameters.noise_var.new_zeros(1) + family.log_prior(parameters))[0]

    def to_model(self) -> Any:
        """The `JumpLinearModel` of the parameters as they are now."""
        with torch.no_grad():
            family, parameters = self._parameters_now()
            model = type(self._model)._from_parameters(parameters, 0)
        model = replace(model, input_model=family.inputs.known) if family.inputs.known else model
        return model._from_real_form() if self.coef.is_complex() else model
