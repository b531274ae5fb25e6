"""PiecewiseRegression: its errors and intervals, the number of pieces, and its speed beside its peers.

    python examples/benchmarks/pieces.py [--quick] [CASE ...]

Seeds below 30,000 are for developing it. The peers are not dependencies: pwlf is on PyPI, and segmented is an R
package (Debian: r-cran-segmented).
"""

import warnings
from functools import partial
from importlib.util import find_spec
from typing import NamedTuple

import _trials
import numpy as np
from _problems import draw_pieces
from _trials import each, in_r, main, some, timed, trials
from scipy.optimize import linear_sum_assignment

import jlm
from jlm.datasets import chessboard

FIRST_SEED = 30_000


class Design(NamedTuple):
    coef: object
    intercept: object
    law: object
    snr_db: float = 20
    n_rows: int = 400
    options: dict | None = None
    noise_ratio: float = 1.0
    border: object = None  # as `borders_` has it, up to a factor

    def sample(self, seed):
        """With fresh inputs: uniform on [0, 2] or, if there are two, standard normal."""
        rng, size = np.random.default_rng(seed), (self.n_rows, np.shape(self.coef)[2])
        inputs = rng.uniform(0, 2, size) if size[1] == 1 else rng.normal(size=size)
        known = {"intercept": self.intercept, "noise_ratio": self.noise_ratio}
        return jlm.Scenario(self.coef, inputs, self.law.regimes(inputs), **known).sample(self.snr_db, rng)

    def estimator(self, n_regimes=None):
        options = {"fit_intercept": self.intercept is not None, "noise_ratio": self.noise_ratio, **(self.options or {})}
        return jlm.PiecewiseRegression(n_regimes or len(self.coef), **options)


HALVES, FLAT = jlm.ThresholdSwitching([1]), np.zeros((2, 2))
TENT = Design([[[1]], [[-1]]], [[0], [2]], HALVES)
SLANT = Design(
    [[[1, 0.5]], [[0.3, 1]]],
    [[0], [0.8]],
    jlm.RegionSwitching([0, -0.3], [[0, 0], [1, 0.6]]),
    15,
    800,
    {"border": "linear"},
    border=[-0.3, 1, 0.6],
)
DESIGNS = {
    "step": Design([[[1]], [[0.7]]], [[0], [0.4]], HALVES),
    "saw": Design([[[1]], [[1.5]]], [[0], [-3]], HALVES),
    "tent": TENT,
    "joined tent": TENT._replace(options={"continuous": True}),
    "three joined": Design(
        [[[1.5]], [[-1]], [[0.5]]],
        [[0], [1.5], [-0.45]],
        jlm.ThresholdSwitching([0.6, 1.3]),
        22,
        600,
        {"continuous": True},
    ),
    "slanted border": SLANT,
    "ring": Design(
        chessboard(random_state=0).coef,
        None,
        jlm.RegionSwitching([0, -(1.18**2)], FLAT, [FLAT, np.eye(2)]),
        12,
        1600,
        {"border": "quadratic"},
        border=[-(1.18**2), 0, 0, 1, 0, 1],
    ),
}
EXACT = {name: DESIGNS[name]._replace(noise_ratio=0) for name in ("saw", "tent", "joined tent", "slanted border")}


def seeds(n):
    return range(FIRST_SEED, FIRST_SEED + trials(n))


def matched(est, coef):
    return linear_sum_assignment(np.square(np.array(coef)[:, None] - est.coef_).sum((2, 3)))[1]


def holds(ends, truth):
    return ((ends[..., 0] <= truth) & (truth <= ends[..., 1])).ravel()


def trial(design, seed):
    """The squared error and the bound; and whether the intervals hold each entry of Θ, and then the border."""
    data = design.sample(seed)
    est = design.estimator().fit(data.X, data.Y)
    order, bound = matched(est, design.coef), jlm.crb.clairvoyant(data.model, data.inputs, data.labels).coef_var.sum()
    if design.border is None:
        border = holds(est.threshold_intervals(data.X, data.Y), design.law.thresholds)
    else:
        (ends,) = est.border_intervals(data.X, data.Y)
        (lead,) = np.flatnonzero(ends[:, 0] == ends[:, 1])
        border = [holds(ends, np.multiply(design.border, ends[lead, 0] / design.border[lead])).sum() - 1]
        border = np.divide(border, len(ends) - 1)
    covered = holds(est.confidence_intervals(data.X, data.Y).coef[order], design.coef)
    return np.square(est.coef_[order] - design.coef).sum(), bound, *covered, *border


def measured(designs):
    for name, design in some(designs.items()):
        found, size = each(partial(trial, design), seeds(300)), np.size(design.coef)
        ratio, shares = found[:, 0] / found[:, 1].mean(), 100 * found[:, 2:].mean(0)
        coef, border = (" ".join(f"{share:.1f}" for share in own) for own in np.split(shares, [size]))
        yield f"{name}: MSE {ratio.mean():.2f} ± {ratio.std() / len(ratio) ** 0.5:.2f}; Θ {coef}; border {border}"


def noisy():
    """Noisy inputs, 300 trials: the MSE of Θ over the clairvoyant bound, and the coverage of 95% intervals in %"""
    yield from measured(DESIGNS)


def exact():
    """The same with exact inputs"""
    yield from measured(EXACT)


def million():
    """The ring at a million rows"""
    design = DESIGNS["ring"]._replace(n_rows=4000 if _trials.quick else 10**6)
    data = design.sample(FIRST_SEED)
    seconds, est = timed(lambda: design.estimator().fit(data.X, data.Y))
    errors = (est.coef_ - design.coef) / est.standard_errors(data.X, data.Y).coef
    yield f"{design.n_rows:,} rows, {seconds:.0f} s: Θ is off by at most {np.abs(errors).max():.1f} standard errors"


def number():
    """How often n_regimes="auto" is right, in 300 trials"""
    line = Design([[[0.8]]], [[0.2]], jlm.ThresholdSwitching([]))
    designs = {name: DESIGNS[name] for name in ("tent", "step", "saw")} | {"one line": line}
    designs["one line, joined"] = line._replace(options={"continuous": True})
    designs["one line of 30 exact rows"] = line._replace(n_rows=30, noise_ratio=0)

    def is_right(design, seed):
        data = design.sample(seed)
        return design.estimator("auto").fit(data.X, data.Y).n_regimes_ == len(design.coef)

    for name, design in some(designs.items()):
        yield f"{name}: {each(partial(is_right, design), seeds(300)).mean():.1%}"


def drawn_outcome(seed):
    """MSEs over the bound of both estimators; the largest error in standard errors; and whether it warns."""
    problem = draw_pieces(seed)
    options = {name: value for name, value in problem.options.items() if name != "border"}
    with warnings.catch_warnings(record=True, action="always") as said:
        est = jlm.PiecewiseRegression(**problem.options).fit(problem.X, problem.Y)
        errors = est.standard_errors(problem.X, problem.Y).coef
    rival = jlm.JumpRegression(assume="paper", **options, random_state=0, verbose=False).fit(problem.X, problem.Y)
    ours, theirs = (fit.coef_[matched(fit, problem.coef)] - problem.coef for fit in (est, rival))
    off = np.abs(ours / errors[matched(est, problem.coef)]).max()
    return np.square(ours).sum() / problem.bound, np.square(theirs).sum() / problem.bound, off, bool(said)


def drawn():
    """100 problems of steps, kinks and cells, beside JumpRegression"""
    ours, theirs, off, warned = each(drawn_outcome, seeds(100)).T
    for place in np.flatnonzero(silent := (off > 5) & (warned == 0)):
        yield f"{FIRST_SEED + place}: {draw_pieces(FIRST_SEED + place).name}: silently {off[place]:.1f} errors off"
    yield f"MSE over the bound, median: {np.median(ours):.2f} against {np.median(theirs):.2f}"
    yield f"geometric mean: {np.exp(np.log(ours).mean()):.2f} against {np.exp(np.log(theirs).mean()):.2f}"
    yield f"lower in {np.sum(ours < theirs)}; {silent.sum()} wrong and silent, {warned.sum():.0f} warn"


def beside_segmented():
    """segmented on the joined tent with its noisy input, 300 trials"""
    samples = [DESIGNS["joined tent"].sample(seed) for seed in seeds(300)]
    script = (
        "library(segmented); z <- array(z, c(400, 2, length(z) / 800)); for (i in 1:dim(z)[3]) { x <- z[,1,i]; "
        "y <- z[,2,i]; s <- segmented(lm(y ~ x), ~x); cat(slope(s)$x[,c(1,4,5)], confint(s), '') }"
    )
    if (found := in_r(script, np.ravel([[data.X[:, 0], data.Y[:, 0]] for data in samples]))) is not None:
        slopes, thresholds = np.hsplit(found.reshape(-1, 9), [6])
        slopes = slopes.reshape(-1, 3, 2).mT
        covered = holds(slopes[..., 1:], np.array([1, -1])).mean(), holds(thresholds[:, 1:], 1).mean()
        yield f"slopes {slopes[..., 0].mean(0).round(3)} for 1 and -1, covered in {covered[0]:.1%}"
        yield f"threshold {thresholds[:, 0].mean():.3f} for 1, covered in {covered[1]:.1%}"


def broken_line(n_rows, noise=0.0):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, n_rows)
    y = np.interp(x, [0, 2.5, 5, 7, 10], [0, 3, 2, 5, 5.5]) + rng.normal(0, 0.3, n_rows)
    return (x + rng.normal(0, noise, n_rows))[:, None], y


def peers():
    """Seconds for four joined pieces with an exact input, and our sum of squares less theirs"""
    est = jlm.PiecewiseRegression(4, continuous=True, noise_ratio=0)

    def beside(name, X, y, seconds, squares):
        own = timed(lambda: est.fit(X, y), 5)[0]
        gap = np.square(est.predict(X) - y).sum() - squares
        return f"{name}: {seconds:.2f} against {own:.3f}, {seconds / own:.1f} times; {gap:.2g}"

    if find_spec("pwlf"):
        import pwlf

        X, y = broken_line(1000)
        peer = pwlf.PiecewiseLinFit(X[:, 0], y, seed=0)
        yield beside("pwlf, 1,000 rows", X, y, timed(lambda: peer.fit(4), 3)[0], peer.ssr)
    X, y = broken_line(100_000)
    script = (
        "library(segmented); z <- matrix(z, ncol=2); x <- z[,1]; y <- z[,2]; "
        "t <- system.time(s <- segmented(lm(y ~ x), ~x, npsi=3))[3]; cat(t, format(deviance(s), digits=15))"
    )
    if (found := in_r(script, np.r_[X[:, 0], y])) is not None:
        yield beside("segmented, 100,000 rows", X, y, *found)


def scaling():
    """Seconds for four joined pieces, on 100,000 rows and on a million"""
    for name, noise in some({"an exact input": 0.0, "a noisy input": 0.3}.items()):
        est = jlm.PiecewiseRegression(4, continuous=True, noise_ratio=1 * bool(noise))
        few, many = (timed(partial(est.fit, *broken_line(size, noise)))[0] for size in (10**5, 10**6))
        yield f"{name}: {few:.2f} and {many:.2f}, {many / few:.1f} times"


if __name__ == "__main__":
    main(__doc__, [noisy, exact, million, number, drawn, beside_segmented, peers, scaling])
