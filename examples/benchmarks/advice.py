"""Whether jlm's advice can be followed: one mismatch is planted, and only the first piece of advice is taken.

The fits have assume="paper", since the default would mend most of these by itself.

python examples/benchmarks/advice.py [--quick] [CASE ...]
"""

import ast
import re
import warnings
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
from _trials import each_seed, main, some
from scipy.signal import lfilter
from sklearn.linear_model import GammaRegressor

import jlm

FIRST_SEED = 9_000
N_TRIALS = 25


@dataclass
class Problem:
    """All that a user would type."""

    X: np.ndarray
    Y: np.ndarray
    options: dict
    given: dict = field(default_factory=dict)

    def fitted(self):
        """The fit, and what it warned of."""
        with warnings.catch_warnings(record=True, action="always") as caught:
            est = jlm.JumpRegression(**self.options, assume="paper", random_state=0, verbose=False).fit(
                self.X, self.Y, **self.given
            )
        return est, [str(warning.message) for warning in caught]

    def likelihood(self, est):
        """Of Y given X, for each row, less BIC's charge for the coefficients."""
        n_rows = len(self.Y)
        return (est.log_likelihood(self.X, self.Y, True, **self.given) - est.coef_.size * np.log(n_rows) / 2) / n_rows


def drawn(cause, rng):
    """1 to 3 regimes of 1 or 2 inputs and outputs, 300 to 600 rows, at about 20 to 30 dB, with that one mismatch."""
    needs_regimes = cause in ("unequal regimes", "persistent regimes", "regimes by input", "too few regimes")
    n_regimes = 1 if cause == "autocorrelation" else rng.integers(1 + needs_regimes, 4)
    n_outputs = 2 if "outputs" in cause else rng.integers(1, 3)
    n_inputs, n_rows, deviation = rng.integers(1, 3), 6 * rng.integers(50, 101), rng.uniform(0.06, 0.2)
    # Powers and lags of a noisy input are outside the model, and its noise hides that of the outputs.
    is_exact = cause in ("curvature", "autocorrelation", "noise by input") or "outputs" in cause
    is_noisy = rng.random() < 0.5 and not is_exact
    coef = rng.normal(0, 0.5, (n_regimes, n_outputs, n_inputs)) + 1.5 * (np.arange(n_regimes)[:, None, None] - 0.7)
    labels, given = rng.integers(n_regimes, size=n_rows), {}
    true, noise = rng.normal(size=(n_rows, n_inputs)), deviation * rng.normal(size=(n_rows, n_inputs + n_outputs))
    offsets, options = np.zeros((n_rows, n_outputs)), {"fit_intercept": bool(rng.integers(2))}
    match cause:
        case "offsets":
            offsets, options = rng.choice([-1, 1]) * rng.uniform(0.5, 2, (n_regimes, n_outputs))[labels], {}
        case "curvature":
            offsets, options = rng.uniform(1, 2) * deviation * true[:, :1] ** 2, {"fit_intercept": True}
        case "group levels":
            groups = given["groups"] = np.arange(n_rows) // 6
            labels, options = labels[groups], {"fit_intercept": True}
            offsets = rng.uniform(2, 8) * deviation * rng.normal(size=(n_rows, n_outputs))[groups]
        case "stated noise":
            options["noise"] = jlm.Noise(is_noisy * (variance := deviation**2 * rng.choice([0.25, 4])), variance)
        case "growing noise":
            true, coef = np.exp(rng.uniform(0, rng.uniform(2, 5), true.shape)), np.exp(coef / 2)
        case "noise by input":
            noise *= np.exp(rng.choice([-1, 1]) * rng.uniform(0.4, 0.8) * true[:, -1:]) / 2
        case "correlated outputs":
            r = rng.choice([-1, 1]) * rng.uniform(0.5, 0.9)
            noise[:, -1] = noise[:, -2:] @ [r, (1 - r * r) ** 0.5]
        case "unequal outputs":
            noise[:, -1] /= rng.uniform(2.5, 6)
        case "unequal regimes":
            noise[labels == 0] /= rng.uniform(2.5, 6)
        case "heavy tails":
            noise /= np.sqrt(2 * rng.chisquare(dof := rng.uniform(2, 4), (n_rows, 1)) / dof)
        case "gross errors":
            offsets = (rng.random((n_rows, 1)) < rng.uniform(0.02, 0.1)) * rng.uniform(-10, 10, offsets.shape)
        case "autocorrelation":
            noise = lfilter([1], [1, -rng.uniform(0.6, 0.9)], noise, axis=0)
        case "persistent regimes":
            labels = labels[np.cumsum(rng.random(n_rows) < 0.2)]
        case "regimes by input":
            true += rng.uniform(0.7, 2) * labels[:, None]
            options["input_model"] = "shared"
    signal = np.hstack([true, np.einsum("nij,nj->ni", coef[labels], true) + offsets])
    noise[:, :n_inputs] *= is_noisy
    z = signal + noise * (np.abs(signal) ** rng.uniform(0.6, 1) / 3 if cause == "growing noise" else 1)
    options |= {"n_regimes": int(n_regimes - (cause == "too few regimes")), "noise_ratio": float(is_noisy)}
    if "noise" in options:
        del options["noise_ratio"]
    elif cause != "too few regimes" and rng.random() < 0.25:
        options |= {"n_regimes": "auto", "max_regimes": 4}
    return Problem(z[:, :n_inputs], z[:, n_inputs:], options, given), is_noisy


def first_advice(problem, est, said):
    """A warning's remedy, or else that of the first check that fails."""
    if said:
        return said[0] if "may only imitate" in said[0] else said[0].partition(". ")[2]
    table = est.diagnose(problem.X, problem.Y, **problem.given)
    return table["remedy"][0] if table["verdict"][0] in ("fails", "gross") else ""


def with_error_bars(problem, est, advice):
    """Variances from a regression of the squared residuals on the inputs, under the K that the advice prefers."""
    if fewer := re.search(r"(\d+) fits? better", advice):
        est = replace(problem, options=problem.options | {"n_regimes": int(fewer[1])}).fitted()[0]
    X, Y = problem.X, problem.Y
    squares = np.square(Y - np.einsum("nij,nj->ni", est.coef_[est.labels_], X) - est.intercept_[est.labels_])
    variances = [GammaRegressor(alpha=0).fit(X, column).predict(X) for column in squares.T]
    options = {name: value for name, value in problem.options.items() if name != "noise_ratio"}
    return Problem(X, Y, options, problem.given | {"error_cov": np.column_stack([0 * X, *variances])})


def followed(problem, est, advice, is_noisy):
    """The problem after the first thing that the advice names, or None if that is nothing to type."""
    X, Y, options = problem.X, problem.Y, problem.options
    found = re.search(r"powers|error_cov|jlm\.lagged|jlm\.within_groups|\b(\w+)=(\"\w+\"|True|\[.*?\]|\d+)", advice)
    if found is None:
        return None
    if found[0] == "powers":
        return replace(problem, X=np.hstack([X, X**2]))
    if found[0] == "error_cov":
        return None if is_noisy else with_error_bars(problem, est, advice)
    if found[0] == "jlm.lagged":
        X, Y = jlm.lagged(X, Y, input_lags=1, output_lags=1)
        return replace(problem, X=X, Y=Y)
    if found[0] == "jlm.within_groups":
        X, Y, groups = jlm.within_groups(X, Y, **problem.given)
        return Problem(X, Y, options | {"fit_intercept": False}, {"groups": groups})
    return replace(problem, options={"noise_ratio": float(is_noisy)} | options | {found[1]: ast.literal_eval(found[2])})


CAUSES = (
    *("autocorrelation", "offsets", "curvature", "group levels", "stated noise", "growing noise", "correlated outputs"),
    *("unequal outputs", "unequal regimes", "heavy tails", "gross errors", "persistent regimes", "regimes by input"),
    *("too few regimes", "noise by input"),
)


def trial(cause, seed):
    problem, is_noisy = drawn(cause, np.random.default_rng([FIRST_SEED + seed, len(cause)]))
    est, said = problem.fitted()
    advice = first_advice(problem, est, said)
    if (mended := followed(problem, est, advice, is_noisy)) is None:
        return {"outcome": "advice with nothing to type" if advice else "no advice", "warned": bool(said)}
    better, said_again = mended.fitted()
    is_worse = mended.likelihood(better) < problem.likelihood(est)
    return {"outcome": "warns again" if said_again else "worse" if is_worse else "mended", "warned": bool(said)}


def mismatches():
    """The share of trials in which the next fit is quiet and explains Y given X no worse"""
    total = Counter()
    for cause in some(CAUSES):
        found = each_seed(lambda seed, cause=cause: trial(cause, seed), N_TRIALS)
        total += (outcomes := Counter(one["outcome"] for one in found))
        mended, warned = outcomes.pop("mended", 0) / len(found), np.mean([one["warned"] for one in found])
        yield f"{cause}: {mended:.0%} mended {dict(outcomes) or ''}; the first fit warned in {warned:.0%}"
    yield f"Over all: {total['mended'] / total.total():.1%} of {total.total()}"


def sound():
    """The same designs without a mismatch: how often a fit warns"""
    said = each_seed(lambda seed: {"said": drawn("none", np.random.default_rng(FIRST_SEED + seed))[0].fitted()[1]}, 400)
    messages = Counter(message[:50] for one in said for message in one["said"][:1])
    yield f"{messages.total() / len(said):.1%} of {len(said)} {dict(messages) or ''}"


if __name__ == "__main__":
    main(__doc__, [mismatches, sound])
