"""Which samples a row of a lagged system holds, and which of them carry noise."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from jlm._checks import Floats, Ints, check_option
from jlm._limits import MAX_LAG, check_limit
from jlm.dynamics import check_lags
from jlm.models import Noise

NOISE_PLACES = ("sensors", "equation")


@dataclass(frozen=True)
class Structure:
    """The channels are u, then y, then ones for an intercept. The q terms are in the order of `lagged`, then that."""

    n_inputs: int
    n_outputs: int
    input_lags: tuple[int, ...]
    output_lags: tuple[int, ...]
    intercept: bool
    noise_at: str

    @classmethod
    def from_options(
        cls, n_inputs: int, n_outputs: int, input_lags: Any, output_lags: Any, intercept: bool, noise_at: Any
    ) -> Self:
        lags = check_lags(n_inputs, n_outputs, input_lags, output_lags)
        check_limit(
            "The longest lag", max(lags[0] + lags[1]), MAX_LAG, "Shift u by its dead time, or sample less often."
        )
        return cls(n_inputs, n_outputs, *lags, intercept, check_option("noise_at", noise_at, NOISE_PLACES))

    @property
    def depth(self) -> int:
        return max(self.input_lags + self.output_lags)

    @property
    def orders(self) -> tuple[int, int]:
        return max(self.input_lags, default=0), max(self.output_lags, default=0)

    @property
    def usual_noise_ratio(self) -> float:
        return float(self.noise_at == "sensors")

    def up_to(self, of_inputs: int | None, of_outputs: int | None) -> Self:
        """With all lags up to these. None leaves them as they are."""
        return replace(
            self,
            input_lags=self.input_lags if of_inputs is None or not self.n_inputs else tuple(range(of_inputs + 1)),
            output_lags=self.output_lags if of_outputs is None else tuple(range(1, of_outputs + 1)),
        )

    def neighbours(self, change: int) -> list["Structure"]:
        """Those that have one lag more (1) or fewer (-1): of both signals, of the outputs, and of the inputs."""
        of_u, of_y = (
            (*lags, last + 1) if change > 0 else lags[:-1]
            for lags, last in zip((self.input_lags, self.output_lags), self.orders, strict=True)
        )
        of_u = of_u if self.n_inputs and of_u else self.input_lags
        pairs = dict.fromkeys([(of_u, of_y), (self.input_lags, of_y), (of_u, self.output_lags)])
        others = (replace(self, input_lags=u, output_lags=y) for u, y in pairs if u + y)
        return [other for other in others if other != self]

    @property
    def n_channels(self) -> int:
        return self.n_inputs + self.n_outputs + self.intercept

    @property
    def outputs(self) -> slice:
        return slice(self.n_inputs, self.n_inputs + self.n_outputs)

    @cached_property
    def terms(self) -> tuple[Ints, Ints]:
        """(q,) the lag of each term, and its channel."""
        channels = range(self.n_channels)
        pairs = [(lag, channel) for lag in self.input_lags for channel in channels[: self.n_inputs]]
        pairs += [(lag, channel) for lag in self.output_lags for channel in channels[self.outputs]]
        lags, own = np.array(pairs + [(0, channels[-1])] * self.intercept).T
        return lags, own

    @property
    def n_terms(self) -> int:
        return len(self.terms[0])

    def taps(self, coef: Floats) -> Floats:
        """(K + 1, Ny, depth + 1, channels) the filters that give the residuals. The last, for the label -1, is zero."""
        taps = np.zeros((len(coef) + 1, self.n_outputs, self.depth + 1, self.n_channels))
        taps[:-1, :, 0, self.outputs] = np.eye(self.n_outputs)
        taps[:-1, :, *self.terms] = -coef
        return taps

    def noise_mask(self, noisy: np.ndarray) -> Floats:
        """(depth + 1, channels) 1 where a tap passes noise to the residual, given which channels have any."""
        mask = np.tile(noisy.astype(float), (self.depth + 1, 1))
        if self.noise_at == "equation":  # That noise is part of the true output, so a lagged copy is exact.
            mask[1:, self.outputs] = 0.0
        return mask

    def noise_of_row(self, variances: Floats) -> Noise:
        """From those of the (Nu + Ny,) signals."""
        of_terms = (self.noise_mask(np.ones(self.n_channels)) * np.resize(variances, self.n_channels))[self.terms]
        return Noise(of_terms[: self.n_terms - self.intercept], variances[self.outputs])

    def names(self, inputs: list[str], outputs: list[str]) -> list[str]:
        """Of the terms, without the intercept."""
        columns = inputs + outputs
        pairs = zip(*self.terms, strict=True)
        return [f"{columns[c]}[n{f'-{lag}' * bool(lag)}]" for lag, c in pairs if c < len(columns)]


def positions(first: np.ndarray) -> Ints:
    """(N,) of each sample in its sequence, from flags of those that open one."""
    return np.arange(len(first)) - np.flatnonzero(first)[first.cumsum() - 1]


def delayed(signal: np.ndarray, lag: int) -> np.ndarray:
    """Along the last axis, with zeros coming in. A negative lag advances."""
    result, kept = np.zeros_like(signal), max(signal.shape[-1] - abs(lag), 0)
    if lag >= 0:
        result[..., lag:] = signal[..., :kept]
    else:
        result[..., :kept] = signal[..., -lag:]
    return result
