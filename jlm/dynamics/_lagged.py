"""Switched FIR and ARX systems, as jump linear models on lagged rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jlm._checks import (
    Floats,
    Ints,
    Seed,
    as_columns,
    as_floats,
    as_generator,
    check_count,
    check_labels,
    sequence_starts,
)
from jlm._limits import MAX_COLUMNS, check_limit
from jlm.models import BorderSwitching, JumpLinearModel, check_model, draw, regime_rule

_DIVERGED = 1e100

Lags = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Lagged:
    """The regression form of a dynamic system. `X, Y = lagged(...)` unpacks it.

    A row of X is [u_{n-l} for l in input_lags] then [y_{n-l} for l in output_lags], all channels of each lag.
    """

    X: Floats
    Y: Floats
    lengths: Ints  # of the sequences that remain; pass it to `fit`
    index: Ints  # the original row of each row
    input_lags: tuple[int, ...]
    output_lags: tuple[int, ...]

    def __iter__(self) -> Any:
        return iter((self.X, self.Y))

    @property
    def noise_ratio(self) -> Floats:
        """(Nd,) for `JumpRegression`: 1 for the lags of u, and 0 for those of y, which an ARX model takes as exact.

        Multiply it by σe² / σw² if that is not 1, and by 0 if u is exact too. It is right for noise in the equation.
        If the noise is at the sensor of y it biases the poles: use `DynamicJumpRegression`.
        """
        return (np.arange(self.X.shape[1]) < len(self.input_lags) * self._n_channels).astype(float)

    @property
    def _n_channels(self) -> int:
        """Of the input u."""
        return (self.X.shape[1] - len(self.output_lags) * self.Y.shape[1]) // max(1, len(self.input_lags))

    @property
    def _depth(self) -> int:
        return max(self.input_lags + self.output_lags)

    def _check_coef(self, coef: Any) -> Floats:
        coef = as_floats("coef", coef)
        if coef.shape[1:] != (self.Y.shape[1], self.X.shape[1]):
            raise ValueError(
                f"coef has shape {coef.shape}, but these lags need (K, {self.Y.shape[1]}, {self.X.shape[1]})."
            )
        return coef

    def _row(self, u: Floats, y: Floats, n: int) -> Floats:
        return np.concatenate([u[n - lag] for lag in self.input_lags] + [y[n - lag] for lag in self.output_lags])

    def impulse_response(self, coef: Any, n_steps: int | None = None) -> Floats:
        """(K, n_steps, Ny, Nu): each regime's response at step t to a unit impulse in each input at step 0.

        `coef` is a fit's `coef_`. By default the steps reach the longest lag, which is all of an FIR response.
        """
        coef, depth, n_channels = self._check_coef(coef), self._depth, self._n_channels
        n_steps = depth + 1 if n_steps is None else check_count("n_steps", n_steps)
        u = np.zeros((depth + n_steps, n_channels, n_channels))
        u[depth] = np.eye(n_channels)
        responses = np.zeros((len(coef), depth + n_steps, self.Y.shape[1], n_channels))
        for matrix, y in zip(coef, responses, strict=True):
            for n in range(depth, len(y)):
                y[n] = matrix @ self._row(u, y, n)
        return responses[:, depth:]

    def simulate(
        self,
        model: JumpLinearModel,
        inputs: Any,
        *,
        labels: Any = None,
        initial: Any = None,
        noise: bool = True,
        likeliest: bool = False,
        random_state: Seed = None,
    ) -> tuple[Floats, Ints]:
        """Run a fit's `model_` forward on the inputs u (T, Nu). Returns the outputs (T, Ny) and the regimes (T,).

        The regimes are drawn from the model, given each step's row, unless `labels` are given. Output noise enters the
        recursion if `noise` is set. With `likeliest` nothing is drawn: each step takes its likeliest regime, without
        noise. The system starts at rest, or with the past outputs `initial`, latest last. For a system without
        inputs, pass the number of steps as `inputs`.
        """
        coef, depth, rng = self._check_coef(check_model(model).coef), self._depth, as_generator(random_state)
        u = as_columns("inputs", inputs) if self.input_lags else np.empty((check_count("inputs", inputs), 0))
        model._check_width("inputs", u, self._n_channels)
        n_steps, law = len(u), model.switching
        u, y = np.pad(u, ((depth, 0), (0, 0))), np.zeros((depth + n_steps, model.n_outputs))
        if initial is not None:
            past = model._check_width("initial", as_columns("initial", initial), model.n_outputs)[::-1][:depth]
            y[depth - len(past) : depth] = past[::-1]
        uniform, first = rng.random(n_steps), sequence_starts(None, n_steps)
        family = model._family
        follows_inputs = family.switching.conditions_on_inputs or isinstance(law, BorderSwitching)
        by_row = labels is None and (likeliest or follows_inputs or family.inputs.locates_regimes)
        if labels is not None:
            labels = check_labels(labels, n_steps, model.n_regimes)
        else:
            labels = np.zeros(n_steps, dtype=np.int64) if by_row else law._sample(uniform, first)
        roots, odds = model.noise._coefficient_roots(*model._dims[1:], model.n_regimes), None
        roots = roots[:, model.n_inputs :, model.n_inputs :]
        offset = np.zeros(coef.shape[:2]) if model.intercept is None else model.intercept
        shocks = rng.standard_normal((n_steps, model.n_outputs)) * (bool(noise) and not likeliest)
        if model.tails is not None:
            shocks *= model.tails._sample(n_steps, rng)
        rule = regime_rule(law, model.input_model)
        for t in range(n_steps):
            row = self._row(u, y, depth + t)
            if by_row:
                odds = rule(row[None], odds)
                labels[t] = odds.argmax() if likeliest else draw(odds, uniform[t : t + 1])[0]
                odds = odds if likeliest else np.eye(model.n_regimes)[labels[t : t + 1]]
            k = labels[t]
            mean, shock = coef[k] @ row + offset[k], roots[k % len(roots)] @ shocks[t]
            if model.noise.power:
                shock *= model.noise._deviation_factors(row[None], mean[None])[0, model.n_inputs :]
            y[depth + t] = mean + shock
            if np.abs(y[depth + t]).max() > _DIVERGED:
                raise ValueError(f"The simulation diverged at step {t}: the model is unstable. Simulate fewer steps.")
        return y[depth:], labels

    def free_run(self, model: JumpLinearModel) -> Floats:
        """(N, Ny) these rows' outputs by the likeliest regimes, from the inputs and each sequence's first row alone.

        From where an unstable model diverges, they are inf.
        """
        coef, n_outputs = self._check_coef(check_model(model).coef), self.Y.shape[1]
        offset, fed = (
            np.zeros(coef.shape[:2]) if model.intercept is None else model.intercept,
            len(self.input_lags) * self._n_channels,
        )
        first, outputs = sequence_starts(self.lengths, len(self.X)), np.full_like(self.Y, np.inf)
        rule = regime_rule(model.switching, model.input_model)
        for opening, length in zip(np.flatnonzero(first), self.lengths, strict=True):
            rows, odds = self.X[opening : opening + length].copy(), None
            for t, row in enumerate(rows):
                for place, lag in enumerate(self.output_lags):
                    if lag <= t:
                        row[fed + place * n_outputs :][:n_outputs] = outputs[opening + t - lag]
                if np.isnan(row).any():
                    raise ValueError(
                        f"A free run needs every input and the first outputs, and row {opening + t} has a gap."
                    )
                if np.abs(row).max() > _DIVERGED:
                    break
                odds = rule(row[None], odds)
                outputs[opening + t] = coef[odds.argmax()] @ row + offset[odds.argmax()]
        return outputs

    def free_run_fit(self, model: JumpLinearModel) -> float:
        """100 (1 - ‖y - ŷ‖ / ‖y - ȳ‖) for the `free_run` ŷ, averaged over the outputs. 100 is perfect.

        The likelihood judges one step ahead, and can prefer regimes that simulate badly. This judges many.
        """
        return fit_percent(self.Y, self.free_run(model))


def fit_percent(Y: Floats, run: Floats) -> float:
    misses, spread = (np.sqrt(np.nansum(np.square(Y - y), 0)) for y in (run, np.nanmean(Y, 0)))
    if not spread.all():
        raise ValueError(f"Column {spread.argmin()} of Y is constant, so there is no variation to fit. Remove it.")
    return float(100 * np.mean(1 - misses / spread))


def _lags(name: str, lags: Any, lowest: int) -> Lags:
    if np.ndim(lags) == 0:
        check_limit(name, check_count(name, lags, 0), MAX_COLUMNS, "Use fewer lags.")
        return tuple(range(lowest, lags + 1))
    return tuple(sorted({check_count(f"Each of {name}", lag, lowest) for lag in lags}))


def check_lags(n_inputs: int, n_outputs: int, input_lags: Any, output_lags: Any) -> tuple[Lags, Lags]:
    of_u, of_y = _lags("input_lags", input_lags, 0) if n_inputs else (), _lags("output_lags", output_lags, 1)
    if not of_u + of_y:
        raise ValueError("There is nothing to regress on. Give inputs, or output_lags of at least 1.")
    n_columns = len(of_u) * n_inputs + len(of_y) * n_outputs
    check_limit("The number of lagged columns", n_columns, MAX_COLUMNS, "Use fewer lags.")
    return of_u, of_y


def check_sequences(first: np.ndarray, depth: int) -> Ints:
    """The lengths of the sequences that open at `first`, each of which must reach past the longest lag."""
    sizes = np.diff(np.flatnonzero(first), append=len(first))
    if sizes.min() <= depth:
        raise ValueError(
            f"Sequence {sizes.argmin()} has {sizes.min()} rows, and lag {depth} needs more. "
            "Remove it, or use shorter lags."
        )
    return sizes


def lagged(inputs: Any, outputs: Any, input_lags: Any = 0, output_lags: Any = 0, *, lengths: Any = None) -> Lagged:
    """Stack past inputs and outputs, so that y_n = Θ_k [u_n, ..., u_{n-q}, y_{n-1}, ..., y_{n-p}].

    Parameters
    ----------
    inputs, outputs : u (N, Nu) and y (N, Ny), or vectors. `inputs=None` gives a pure autoregression.
    input_lags : q, for the lags 0 to q, or a list of lags.
    output_lags : p, for the lags 1 to p, or a list of lags. 0 gives an FIR model.
    lengths : of separate sequences. No row reaches across a boundary, so each sequence loses its first rows.
    """
    y = as_columns("outputs", outputs, allow_nan=True)
    u = np.empty((len(y), 0)) if inputs is None else as_columns("inputs", inputs, allow_nan=True)
    if len(u) != len(y):
        raise ValueError(f"inputs has {len(u)} rows and outputs has {len(y)}. Give both one row per step.")
    of_u, of_y = check_lags(u.shape[1], y.shape[1], input_lags, output_lags)
    first, depth = sequence_starts(lengths, len(y)), max(of_u + of_y)
    openings, sizes = np.flatnonzero(first), check_sequences(first, depth)
    index = np.flatnonzero(np.arange(len(y)) - openings.repeat(sizes) >= depth)
    X = np.hstack([u[index - lag] for lag in of_u] + [y[index - lag] for lag in of_y])
    return Lagged(X, y[index], sizes - depth, index, of_u, of_y)
