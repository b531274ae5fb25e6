"""A fixed design whose noise is redrawn."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jlm._checks import (
    Floats,
    Ints,
    Seed,
    as_columns,
    as_generator,
    as_numbers,
    check_labels,
    check_nonnegative,
    check_option,
    check_snr,
    frozen,
)
from jlm._complex import Numbers, real_form
from jlm.models._design_density import design_density
from jlm.models._model import Data, JumpLinearModel
from jlm.models._part import Immutable
from jlm.models._regimes import apply_regimes
from jlm.models.inputs import GaussianInputs, MixtureInputs
from jlm.models.noise import Noise
from jlm.models.switching import BorderSwitching, IndependentSwitching, Switching


@dataclass(frozen=True, eq=False)
class Scenario(Immutable):
    """True regimes, inputs and labels, as in the paper's simulations. If any are complex, the noise is circular.

    Parameters
    ----------
    coef : (K, Ny, Nd) the matrices Θ_k.
    inputs : (N, Nd) the true inputs D.
    labels : (N,) the regime of each row.
    intercept : (K, Ny), or None.
    noise_ratio : σe² / σw².
    switching : the law that `model` reports; by default independent, with the labels' frequencies.
    """

    coef: Numbers
    inputs: Numbers
    labels: Ints
    intercept: Numbers | None = field(default=None, kw_only=True)
    noise_ratio: float = field(default=1.0, kw_only=True)
    switching: Switching | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        inputs = as_columns("inputs", self.inputs, no_columns=True, dtype=None)
        coef = as_numbers("coef", self.coef, complex if np.iscomplexobj(inputs) else None)
        checked = JumpLinearModel(coef, Noise(0, 0), intercept=self.intercept)
        if not checked.n_inputs:
            raise ValueError(
                "A scenario needs an input. For switching means, take a column of ones as the inputs, the means as "
                "coef, and noise_ratio=0 here and in the estimators."
            )
        inputs = frozen("inputs", inputs, (2,), "(N, Nd)", dtype=checked._dtype)
        if inputs.shape[1] != checked.n_inputs:
            raise ValueError(f"inputs has {inputs.shape[1]} columns, but coef takes {checked.n_inputs}.")
        labels = check_labels(self.labels, len(inputs), checked.n_regimes)
        labels.flags.writeable = False
        self._set(
            coef=checked.coef,
            intercept=checked.intercept,
            inputs=inputs,
            labels=labels,
            noise_ratio=check_nonnegative("noise_ratio", self.noise_ratio),
        )
        self.model(math.inf)

    @property
    def n_regimes(self) -> int:
        return len(self.coef)

    @property
    def n_samples(self) -> int:
        return len(self.inputs)

    @cached_property
    def _signal(self) -> Numbers:
        """(N, Nd + Ny) the rows without noise."""
        return np.hstack([self.inputs, apply_regimes(self.coef, self.intercept, self.inputs, self.labels)])

    def noise(self, snr_db: float) -> Noise:
        """The noise at which (Σ‖d‖² + Σ‖Θd + b‖²) / (N (Nd σe² + Ny σw²)) is `snr_db`; inf for none."""
        check_snr(snr_db)
        _, n_outputs, n_inputs = self.coef.shape
        power = np.vdot(self._signal, self._signal).real / self.n_samples
        output_var = power * 10 ** (-snr_db / 10) / (n_inputs * self.noise_ratio + n_outputs)
        return Noise(self.noise_ratio * output_var, output_var)

    @property
    def _real_inputs(self) -> Floats:
        return real_form(self.inputs) if np.iscomplexobj(self.inputs) else self.inputs

    @cached_property
    def _density(self) -> MixtureInputs:
        if isinstance(self.switching, BorderSwitching):
            return design_density(self._real_inputs, 0 * self.labels, 1)
        return design_density(self._real_inputs, self.labels, self.n_regimes)

    def model(self, snr_db: float, *, input_model: str = "shared") -> JumpLinearModel:
        """The model at this SNR.

        With "shared" its inputs are one Gaussian, of the design's mean and covariance. With "mixture" they follow
        the design's shape and where its regimes live, as the bounds without labels need; that takes a moment.
        """
        shares = np.bincount(self.labels, minlength=self.n_regimes) / self.n_samples
        cov = np.atleast_2d(np.cov(self._real_inputs, rowvar=False, bias=True))
        shared = check_option("input_model", input_model, ("shared", "mixture")) == "shared"
        return JumpLinearModel(
            self.coef,
            self.noise(snr_db),
            intercept=self.intercept,
            input_model=GaussianInputs(self._real_inputs.mean(0), cov) if shared else self._density,
            switching=self.switching or IndependentSwitching(shares),
        )

    def sample(self, snr_db: float, random_state: Seed = None) -> Data:
        """Add fresh noise to the design."""
        model = self.model(snr_db)
        X, Y = self._draw(model.noise, [as_generator(random_state)])
        return Data(X[0].copy(), Y[0].copy(), self.inputs, self.labels, model)

    def _draw(self, noise: Noise, rngs: list[np.random.Generator]) -> tuple[Numbers, Numbers]:
        """One trial for each generator: X (B, N, Nd) and Y (B, N, Ny)."""
        _, n_outputs, n_inputs = self.coef.shape
        z = np.empty((len(rngs), *self._signal.shape), self.coef.dtype)
        for trial, rng in zip(z.view(float), rngs, strict=True):
            rng.standard_normal(out=trial)
        z *= np.sqrt(noise._table(n_inputs, n_outputs) / (1 + np.iscomplexobj(z)))
        z += self._signal
        return z[..., :n_inputs], z[..., n_inputs:]
