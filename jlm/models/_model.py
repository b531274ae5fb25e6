"""The jump linear model."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch

from jlm._checks import (
    Floats,
    Ints,
    Seed,
    as_columns,
    as_generator,
    as_numbers,
    check_count,
    check_data,
    check_flag,
    check_probabilities,
    frozen,
)
from jlm._complex import Numbers, from_real_form, from_real_maps, real_form, real_maps
from jlm._limits import MAX_SEGMENTS, check_limit
from jlm._tensors import CPU, check_device, to_numpy, to_tensor
from jlm.data import Samples
from jlm.models._binding import bind, real_errors
from jlm.models._decoding import decide, decode
from jlm.models._family import ModelFamily
from jlm.models._inference import log_emissions, log_evidence, responsibilities
from jlm.models._laws import OutlierLaw, TailLaw
from jlm.models._module import JumpModule
from jlm.models._options import Dimensions, Trait, check_combination
from jlm.models._outliers import Outliers, OutliersPart
from jlm.models._parameters import Parameters
from jlm.models._part import Immutable, PublicPart
from jlm.models._regimes import RegimesPart
from jlm.models._sampling import draw_rows
from jlm.models._tails import StudentTails, TailsPart
from jlm.models.inputs import GaussianInputs, Inputs
from jlm.models.noise import Noise, growth_part
from jlm.models.switching import BorderSwitching, IndependentSwitching, Switching

_KINDS = {
    "noise": (Noise, "a jlm.Noise"),
    "tails": (StudentTails | None, "a jlm.StudentTails or None"),
    "input_model": (Inputs, "a distribution of inputs, such as jlm.GaussianInputs"),
    "switching": (Switching, "a switching law, such as jlm.IndependentSwitching"),
    "outliers": (Outliers | None, "a jlm.Outliers or None"),
}


@dataclass(frozen=True, eq=False)
class Data:
    """Simulated measurements, with the truth behind them."""

    X: Numbers  # (N, Nd)
    Y: Numbers  # (N, Ny)
    inputs: Numbers  # (N, Nd) the true inputs D
    labels: Ints  # (N,), -1 for a gross error
    model: "JumpLinearModel"


@dataclass(frozen=True, eq=False)
class JumpLinearModel(Immutable):
    """A model with known parameters: x = d + e, y = Θ_k d + b_k + w.

    It is immutable, and samples, scores and decodes without being fitted.

    Parameters
    ----------
    coef : (K, Ny, Nd) the matrices Θ_k. The model is complex if they, the intercepts or the inputs are.
    noise : the variances of e and w.
    intercept : (K, Ny) the vectors b_k, or None for a model without them.
    input_model : the distribution of d, `GaussianInputs`, `MixtureInputs` or `Alphabet`; standard normal by default.
    switching : the law of the regimes; independent and equally likely by default.
    outliers : a background of gross errors, or None.
    tails : `StudentTails`, or None for Gaussian noise.

    The methods integrate out NaN cells of X and Y, and `Y=None` stands for all outputs unknown. `lengths`
    cuts the rows into separate sequences. `error_cov`, (N, P) variances or (N, P, P) covariances of [x; y], is
    added to the noise row by row. Rows with equal `groups` share one regime. `device` is where PyTorch computes.
    """

    coef: Numbers
    noise: Noise
    intercept: Numbers | None = field(default=None, kw_only=True)
    input_model: Inputs = field(default=None, kw_only=True)  # type: ignore[assignment]
    switching: Switching = field(default=None, kw_only=True)  # type: ignore[assignment]
    outliers: Outliers | None = field(default=None, kw_only=True)
    tails: StudentTails | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        maps = [as_numbers(name, own) for name, own in (("coef", self.coef), ("intercept", self.intercept))]
        is_complex = any(map(np.iscomplexobj, maps)) or getattr(self.input_model, "_is_complex", False)
        dtype = complex if is_complex else float
        self._set(coef=frozen("coef", self.coef, (3,), "(n_regimes, n_outputs, n_inputs)", True, dtype))
        n_regimes, _, n_inputs = self.coef.shape
        check_limit("n_regimes", n_regimes, MAX_SEGMENTS, "Use fewer regimes.")
        if self.intercept is not None:
            self._set(intercept=frozen("intercept", self.intercept, (2,), "(n_regimes, n_outputs)", dtype=dtype))
        if self.input_model is None:
            self._set(input_model=GaussianInputs(np.zeros(n_inputs), np.eye(n_inputs)))
        if self.switching is None:
            self._set(switching=IndependentSwitching(np.full(n_regimes, 1 / n_regimes)))
        for name, (kind, wanted) in _KINDS.items():
            if not isinstance(getattr(self, name), kind):
                raise TypeError(f"{name} must be {wanted}, got {type(getattr(self, name)).__name__}.")
        self._set(input_model=self.input_model._for_inputs(n_inputs))
        self._check_parts()

    def _check_parts(self) -> None:
        (n_regimes, n_outputs, n_inputs), is_complex = self.coef.shape, self._dtype is complex
        parts = self._real_parts() if is_complex else self._parts
        dims = self._dims.real_form() if is_complex else self._dims
        fits = {"intercept": self.intercept is None or self.intercept.shape == (n_regimes, n_outputs)}
        fits |= {name: part._fits(dims) for name, part in parts.items()}
        for name in (name for name, fit in fits.items() if not fit):
            hint = " A mixture, a gate or outliers describe two real columns for each complex one." * is_complex
            raise ValueError(
                f"{name} does not fit coef, which has {n_regimes} regimes, {n_outputs} outputs and {n_inputs} inputs."
                + hint
            )
        if is_complex and isinstance(self.switching, BorderSwitching):
            raise ValueError("Borders do not support complex inputs. Use their real and imaginary parts as real ones.")
        input_noise_differs = np.ptp(self._noise_coefficients()[:, :n_inputs], axis=0).any()
        check_combination(self._family.parts, {Trait.REGIME_INPUTS: input_noise_differs})
        is_plain = not (self.tails or self.outliers or self.noise.power or self._family.inputs.depends_on_regime)
        if isinstance(self.switching, BorderSwitching) and not is_plain:
            raise ValueError(
                "Borders divide one distribution of the true inputs, and need constant Gaussian noise. Leave out "
                "tails, outliers and the noise's power, and give an input_model that is the same for all regimes."
            )

    @property
    def n_regimes(self) -> int:
        return self.coef.shape[0]

    @property
    def n_outputs(self) -> int:
        return self.coef.shape[1]

    @property
    def n_inputs(self) -> int:
        return self.coef.shape[2]

    def sample(
        self,
        n_samples: int | None = None,
        random_state: Seed = None,
        *,
        inputs: Any = None,
        labels: Any = None,
        lengths: Any = None,
        error_cov: Any = None,
        groups: Any = None,
    ) -> Data:
        """Draw measurements. True `inputs` and `labels` that are given are kept, and the rest is drawn."""
        if inputs is not None:
            inputs = as_columns("inputs", inputs, no_columns=not self.n_inputs, dtype=self._dtype)
            self._check_width("inputs", inputs, self.n_inputs)
            if n_samples not in (None, len(inputs)):
                raise ValueError(f"n_samples is {n_samples} but inputs has {len(inputs)} rows. Pass one of them.")
            n_samples, inputs = len(inputs), self._to_real(inputs)
        n_rows = check_count("n_samples", np.size(labels) if n_samples is None and labels is not None else n_samples)
        errors, rng = real_errors(self, error_cov, n_rows), as_generator(random_state)
        *values, labels = draw_rows(self._real, n_rows, rng, inputs, labels, lengths, errors, groups)
        X, Y, inputs = map(self._from_real, values)
        return Data(X, Y, inputs, labels, self)

    def to_torch(self, *, per_channel: bool = False) -> JumpModule:
        """This model as a `torch.nn.Module` with unconstrained parameters, `log_prob(X, Y)` and `to_model()`.

        The noise keeps its ratios between the columns, as in a fit, unless `per_channel` frees them.
        """
        with torch.inference_mode(False):
            return JumpModule(self, check_flag("per_channel", per_channel))

    def _last_regime(self, X: Floats, Y: Floats, **where: Any) -> Floats:
        """(K,) the probabilities of the last row's regime, whether or not that row is a gross error."""
        parameters, samples = self._bind(X, Y, **where)
        return _finite(parameters.switching.infer(log_emissions(parameters, samples), samples).resp[0, :, -1])

    def log_likelihood(
        self,
        X: Any,
        Y: Any,
        conditional: bool = False,
        *,
        sample_weight: Any = None,
        lengths: Any = None,
        error_cov: Any = None,
        groups: Any = None,
        device: Any = None,
    ) -> float:
        """The sum over rows of log p(x, y), or log p(Y | X) if `conditional`."""
        total, (X, Y) = 0.0, check_data(X, Y, True, not self.n_inputs, self._dtype)
        for sign, outputs in ((1, Y), (-1, None))[: 1 + bool(conditional)]:
            parameters, samples = self._bind(X, outputs, lengths, error_cov, groups, device, sample_weight)
            total += sign * _finite(samples.total(log_evidence(parameters, samples))).item()
        return total

    def score_samples(
        self,
        X: Any,
        Y: Any = None,
        *,
        lengths: Any = None,
        error_cov: Any = None,
        groups: Any = None,
        device: Any = None,
    ) -> Floats:
        """(N,) log p(x, y) of each row, or log p(x) without Y. They add up to `log_likelihood`.

        Under a chain each is given the rows before it. The rows of a group share its log-likelihood equally.
        """
        parameters, samples = self._bind(X, Y, lengths, error_cov, groups, device)
        values = _finite(log_evidence(parameters, samples)[0])
        if groups is None:
            return values
        number = to_numpy(samples.grouping[0])
        return (np.bincount(number, values) / np.bincount(number))[number]

    def responsibilities(
        self,
        X: Any,
        Y: Any = None,
        *,
        lengths: Any = None,
        error_cov: Any = None,
        groups: Any = None,
        device: Any = None,
    ) -> Floats:
        """(N, K) probabilities of the regimes given all rows. What a row lacks of 1 belongs to the outliers."""
        return _finite(responsibilities(*self._reader(Y)._bind(X, Y, lengths, error_cov, groups, device))[0].T)

    def filter(
        self,
        X: Any,
        Y: Any = None,
        *,
        previous: Any = None,
        lengths: Any = None,
        error_cov: Any = None,
        groups: Any = None,
        device: Any = None,
    ) -> Floats:
        """(N, K) probabilities of the regimes given the rows so far.

        To go on with a stream, pass the last row of one call as `previous` to the next.
        """
        parameters, samples = self._reader(Y)._bind(X, Y, lengths, error_cov, groups, device)
        if previous is not None:
            previous = to_tensor(check_probabilities("previous", previous, 1, "(K,)"), samples.z.device)
            if lengths is not None or len(previous) != self.n_regimes:
                raise ValueError(f"previous holds {self.n_regimes} probabilities, and continues one sequence.")
        log_emission = log_emissions(parameters, samples)
        return _finite(parameters.switching.filter(log_emission, samples, previous)[0].T)

    def predict_regimes(
        self,
        X: Any,
        Y: Any = None,
        *,
        lengths: Any = None,
        error_cov: Any = None,
        groups: Any = None,
        device: Any = None,
    ) -> Ints:
        """(N,) likeliest regimes, the Viterbi path under Markov switching; -1 marks a gross error."""
        decoded = decode(*self._reader(Y)._bind(X, Y, lengths, error_cov, groups, device))
        _finite(decoded.values)
        return to_numpy(decoded.labels[0])

    def predict_symbols(
        self,
        X: Any,
        Y: Any = None,
        *,
        lengths: Any = None,
        error_cov: Any = None,
        groups: Any = None,
        device: Any = None,
    ) -> Numbers:
        """(N, Nd) each row's likeliest point of the `Alphabet`."""
        if (symbols := self._family.inputs.symbols) is None:
            raise ValueError("Symbols need an input_model that is a jlm.Alphabet. For other inputs, use denoise.")
        parameters, samples = self._bind(X, Y, lengths, error_cov, groups, device)
        _finite(log_evidence(parameters, samples))
        return self._from_real(symbols[to_numpy(decide(parameters, samples)[0])])

    def denoise(
        self,
        X: Any,
        Y: Any,
        *,
        return_outputs: bool = False,
        lengths: Any = None,
        error_cov: Any = None,
        groups: Any = None,
        device: Any = None,
    ) -> Any:
        """E[d | data] as (N, Nd), or that and the expected noise-free outputs (N, Ny). Gaps are filled in."""
        decoded = decode(*self._reader(Y)._bind(X, Y, lengths, error_cov, groups, device), return_outputs)
        values = self._from_real(_finite(decoded.values[0]))
        return (values[:, : self.n_inputs], values[:, self.n_inputs :]) if return_outputs else values

    def predict(
        self, X: Any, *, lengths: Any = None, error_cov: Any = None, groups: Any = None, device: Any = None
    ) -> Numbers:
        """E[y | X] as (N, Ny), for rows that are no gross errors."""
        ordinary = replace(self, outliers=None)
        return ordinary.denoise(
            X, None, return_outputs=True, lengths=lengths, error_cov=error_cov, groups=groups, device=device
        )[1]

    @property
    def _dims(self) -> Dimensions:
        return Dimensions(self.n_regimes, self.n_inputs, self.n_outputs)

    @property
    def _parts(self) -> dict[str, PublicPart]:
        return {name: part for name in _KINDS if (part := getattr(self, name)) is not None}

    @property
    def _dtype(self) -> type:
        return complex if np.iscomplexobj(self.coef) else float

    def _to_real(self, values: Numbers) -> Floats:
        return real_form(values) if self._dtype is complex else values

    def _from_real(self, values: Floats) -> Numbers:
        return from_real_form(values) if self._dtype is complex else values

    def _real_parts(self) -> dict[str, Any]:
        noise = self.noise._real_form(self.n_inputs, self.n_outputs, self.n_regimes)
        return self._parts | {"noise": noise, "input_model": self.input_model._real_form(self.n_inputs)}

    @cached_property
    def _real_form(self) -> Self:
        intercept = None if self.intercept is None else real_form(self.intercept)
        return replace(self, coef=real_maps(self.coef), intercept=intercept, **self._real_parts())

    @property
    def _real(self) -> Self:
        """The model that does the work: this one, or that of its real form."""
        return self._real_form if self._dtype is complex else self

    def _from_real_form(self) -> Self:
        intercept = None if self.intercept is None else from_real_form(self.intercept)
        parts: dict[str, Any] = {name: getattr(self, name)._from_real_form() for name in ("noise", "input_model")}
        return replace(self, coef=from_real_maps(self.coef), intercept=intercept, **parts)

    @property
    def _family(self) -> ModelFamily:
        """The family that would estimate this model, with the noise known up to its level."""
        if self._dtype is complex:
            return self._real._family
        dims = self._dims
        return ModelFamily(
            RegimesPart(dims, self.intercept is not None),
            self.noise._part(dims),
            TailsPart(dims) if self.tails is None else self.tails._part(dims),
            self.input_model._part(dims),
            self.switching._part(dims),
            OutliersPart(dims) if self.outliers is None else self.outliers._part(dims),
            growth_part(dims, 0.0, self.noise),
        )

    def _noise_coefficients(self) -> Floats:
        return self.noise._coefficients(self.n_inputs, self.n_outputs, self.n_regimes)

    def _noise_table(self) -> Floats:
        return self.noise._table(self.n_inputs, self.n_outputs, self.n_regimes)

    def _noise_roots(self) -> Floats:
        return self.noise._roots(self.n_inputs, self.n_outputs, self.n_regimes)

    @staticmethod
    def _check_width(name: str, array: Floats, width: int) -> Floats:
        if array.shape[1] != width:
            raise ValueError(f"{name} has {array.shape[1]} columns, but the model takes {width}.")
        return array

    def _reader(self, Y: Any) -> Self:
        """The model that decodes rows. Without Y they may well be a grid, or lie beyond the inputs that were seen."""
        inputs = self.input_model._for_new_inputs() if Y is None else self.input_model
        return self if inputs is self.input_model else replace(self, input_model=inputs)

    def _bind(
        self, X: Any, Y: Any, lengths: Any, error_cov: Any, groups: Any, device: Any, weight: Any = None
    ) -> tuple[Parameters, Samples]:
        """This model and validated data, as a batch of one."""
        return bind(self, X, Y, lengths, error_cov, groups, check_device(device), weight)

    def _parameters(self, device: torch.device = CPU) -> Parameters:
        if self._dtype is complex:
            return self._real._parameters(device)

        def batch(array: Any) -> torch.Tensor:
            return to_tensor(array, device)[None]

        corr = self.noise.output_corr
        return Parameters(
            batch(self.coef),
            None if self.intercept is None else batch(self.intercept[..., None]),
            batch(self._noise_coefficients()),
            None if corr is None else batch(corr.reshape(-1, *corr.shape[-2:])),
            TailLaw() if self.tails is None else self.tails._law(device),
            self.input_model._law(self.n_regimes, device),
            self.switching._law(device),
            OutlierLaw() if self.outliers is None else self.outliers._law(device),
            growth=self.noise._growth(self.n_inputs, self.n_outputs, device),
        )

    @classmethod
    def _from_parameters(cls, parameters: Parameters, member: int) -> Self:
        """One member of a batch."""
        return cls(
            to_numpy(parameters.coef[member]),
            Noise._from_parameters(parameters, member),
            intercept=None if parameters.intercept is None else to_numpy(parameters.intercept[member, ..., 0]),
            input_model=parameters.inputs.public(member),
            switching=parameters.switching.public(member),
            outliers=parameters.outliers.public(member),
            tails=parameters.tails.public(member),
        )


def check_model(model: Any, may_be_complex: bool = False) -> JumpLinearModel:
    if not isinstance(model, JumpLinearModel):
        raise TypeError(
            f"Pass a JumpLinearModel, such as scenario.model(snr_db) or est.model_, not {type(model).__name__}."
        )
    if model._dtype is complex and not may_be_complex:
        raise ValueError("Complex models are not supported here. Give the real and imaginary parts as real columns.")
    return model


def _finite(result: torch.Tensor) -> Floats:
    if not result.isfinite().all():
        raise ValueError("The data lie too far from this model for float64. Check their units against the model's.")
    return np.ascontiguousarray(to_numpy(result))
