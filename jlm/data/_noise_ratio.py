"""How the noise divides between inputs and outputs."""

from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from jlm._checks import Floats

_WIDEST = 1e200  # a ratio beyond this, or below its inverse, leaves one side no noise that float64 could hold


class NoiseRatio(NamedTuple):
    """Noise variances up to a common factor, in the user's units."""

    inputs: tuple[float, ...] | float = 1.0  # 0 for an exact input
    outputs: float = 1.0  # 0 for exact outputs
    estimated: bool = False  # the inputs have a factor of their own

    @classmethod
    def from_option(
        cls, value: Any, n_inputs: int, n_outputs: int, may_estimate: bool = False, names: Any = None
    ) -> Self:
        """From `noise_ratio`: a number, "auto", or one of those for each input."""
        if hasattr(value, "keys") and any(isinstance(key, str) for key in dict(value)):
            if names is None or set(dict(value)) != set(names):
                raise ValueError("noise_ratio has names that are not those of X's columns. Give a list in their order.")
            value = [value[name] for name in names]
        entries = np.asarray(value.tolist() if hasattr(value, "tolist") else value, dtype=object)
        auto = np.array([isinstance(entry, str) and entry == "auto" for entry in entries.ravel()], dtype=bool)
        numbers = entries.ravel()[~auto]
        if auto.any() and not may_estimate:
            raise ValueError('Only JumpRegression can estimate noise_ratio="auto". Give a number.')
        if any(isinstance(entry, bool) or not isinstance(entry, Real) or not float(entry) >= 0 for entry in numbers):
            also = ', or "auto"' * may_estimate
            raise ValueError(f"noise_ratio must be a number of at least 0, or one for each input{also}; got {value!r}.")
        if entries.shape not in ((), (n_inputs,)):
            raise ValueError(
                f"noise_ratio has shape {entries.shape}. Give one number, or one for each of {n_inputs} inputs."
            )
        if auto.any() and numbers.any():
            raise ValueError('Beside "auto", the entries of noise_ratio can only be 0, which marks an exact input.')

        ratios = np.ones(entries.size)
        ratios[~auto] = numbers
        ratios = np.broadcast_to(np.where(ratios < 1 / _WIDEST, 0.0, ratios), n_inputs)
        if not (endless := ratios > _WIDEST).any():
            return cls(tuple(ratios.tolist()), 1.0, bool(auto.any()))
        if endless.sum() < n_outputs:
            raise ValueError(
                f"noise_ratio=inf makes the outputs exact, and {n_outputs} exact outputs need as many noisy inputs to "
                f"explain their residuals; there are {endless.sum()}. Give a finite noise_ratio, or fewer outputs."
            )
        return cls(tuple(endless.astype(float).tolist()), 0.0)

    def for_inputs(self, X: Floats) -> Self:
        """With the constant columns of (B, N, Nd) inputs exact: a column of ones is no measurement."""
        constant = ~(np.abs(X[0, -1] - X[0, 0]) > 0)  # A glance that settles most columns.
        for j in np.flatnonzero(constant):
            seen = X[0, ~np.isnan(X[0, :, j]), j]
            constant[j] = (seen == seen[:1]).all()
        inputs = np.where(constant, 0.0, self.inputs)
        if not inputs.any() and (self.estimated or not self.outputs):
            raise ValueError("noise_ratio asks for noise on the inputs, and none of them varies. Leave it at 1.")
        return self._replace(inputs=tuple(inputs.tolist()))

    def real_form(self) -> Self:
        """For the real form of complex columns."""
        return self._replace(inputs=tuple(np.repeat(self.inputs, 2).tolist()))

    def variances(self, n_inputs: int, n_outputs: int) -> Floats:
        """(P,)."""
        return np.concatenate([np.broadcast_to(self.inputs, n_inputs), np.full(n_outputs, self.outputs)])
