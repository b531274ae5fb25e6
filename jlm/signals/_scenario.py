"""A fixed lagged system and its true inputs, whose noise is redrawn."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jlm._checks import Floats, Ints, Seed, as_columns, as_generator, check_labels, check_nonnegative, check_snr, frozen
from jlm.dynamics import check_sequences, lagged
from jlm.models import Data, Immutable, JumpLinearModel, Noise, Scenario
from jlm.signals._response import response
from jlm.signals._structure import Structure


@dataclass(frozen=True, eq=False)
class DynamicScenario(Immutable):
    """True systems, inputs and labels for `compare` and `crb.dynamic`. The system starts at rest.

    Parameters
    ----------
    coef : (K, Ny, Nd) the matrices Θ_k, in the column order of `lagged`.
    inputs : (N, Nu) or (N,) the true u.
    labels : (N,) the regime of each sample.
    input_lags, output_lags, noise_at, noise_ratio : as in `DynamicJumpRegression`, with one ratio for all inputs.
    intercept : (K, Ny), or None.
    """

    coef: Floats
    inputs: Floats
    labels: Ints
    input_lags: Any = 0
    output_lags: Any = 0
    _: KW_ONLY
    noise_at: str = "sensors"
    noise_ratio: Any = None
    intercept: Floats | None = None

    def __post_init__(self) -> None:
        checked = JumpLinearModel(self.coef, Noise(0, 0), intercept=self.intercept)
        inputs = frozen("inputs", as_columns("inputs", self.inputs), (2,), "(N, Nu)")
        labels = check_labels(self.labels, len(inputs), checked.n_regimes)
        labels.flags.writeable = False
        self._set(coef=checked.coef, intercept=checked.intercept, inputs=inputs, labels=labels)
        structure = self._structure
        ratio = structure.usual_noise_ratio if self.noise_ratio is None else self.noise_ratio
        self._set(input_lags=structure.input_lags, output_lags=structure.output_lags)
        self._set(noise_ratio=check_nonnegative("noise_ratio", ratio))
        if (n_columns := structure.n_terms - structure.intercept) != checked.n_inputs:
            raise ValueError(f"coef has {checked.n_inputs} columns, but these lags make {n_columns}. Change either.")
        check_sequences(np.arange(len(inputs)) == 0, structure.depth)
        self.noise(np.inf)

    @property
    def n_regimes(self) -> int:
        return len(self.coef)

    @property
    def n_samples(self) -> int:
        return len(self.inputs)

    @property
    def outputs(self) -> Floats:
        """(N, Ny) without noise."""
        return self._signal[:, self.inputs.shape[1] :].copy()

    @property
    def _structure(self) -> Structure:
        sizes, lags = (self.inputs.shape[1], self.coef.shape[1]), (self.input_lags, self.output_lags)
        return Structure.from_options(*sizes, *lags, self.intercept is not None, self.noise_at)

    @property
    def _maps(self) -> Floats:
        return self.coef if self.intercept is None else np.dstack([self.coef, self.intercept])

    def _response(self, added: Floats | float = 0.0) -> Floats:
        return response(self._structure, self._maps, self.inputs, self.labels, np.arange(self.n_samples), added)

    @cached_property
    def _signal(self) -> Floats:
        return np.hstack([self.inputs, self._response()])

    @cached_property
    def _rows(self) -> Scenario:
        """The truth, as an estimator of lagged rows sees it."""
        design = lagged(self.inputs, self.outputs, self.input_lags, self.output_lags)
        return Scenario(self.coef, design.X, self.labels[design.index], intercept=self.intercept)

    def noise(self, snr_db: float) -> Noise:
        """The noise at which (Σ‖u‖² + Σ‖y‖²) / (N (Nu σe² + Ny σw²)) is `snr_db`, for the noise-free u and y."""
        check_snr(snr_db)
        power = np.vdot(self._signal, self._signal) / self.n_samples
        output_var = power * 10 ** (-snr_db / 10) / (self.inputs.shape[1] * self.noise_ratio + self.coef.shape[1])
        return Noise(self.noise_ratio * output_var, output_var)

    def sample(self, snr_db: float, random_state: Seed = None) -> Data:
        """Fresh noise. The result's X and Y are the measured u and y, and its model is that of one lagged row."""
        noise = self.noise(snr_db)
        u, y = self._draw(noise, [as_generator(random_state)])
        rows, of_row = self._rows.model(np.inf), self._structure.noise_of_row(self._variances(noise))
        model = JumpLinearModel(
            self.coef, of_row, intercept=self.intercept, input_model=rows.input_model, switching=rows.switching
        )
        return Data(u[0].copy(), y[0].copy(), self.inputs, self.labels, model)

    def _variances(self, noise: Noise) -> Floats:
        return noise._table(self.inputs.shape[1], self.coef.shape[1])[0]

    def _draw(self, noise: Noise, rngs: list[np.random.Generator]) -> tuple[Floats, Floats]:
        """One trial for each generator: u (B, N, Nu) and y (B, N, Ny)."""
        errors = np.array([rng.standard_normal(self._signal.shape) for rng in rngs]) * np.sqrt(self._variances(noise))
        of_u, of_y = np.split(errors, [self.inputs.shape[1]], 2)
        y = self.outputs + of_y if self.noise_at == "sensors" else np.array(list(map(self._response, of_y)))
        return self.inputs + of_u, y
