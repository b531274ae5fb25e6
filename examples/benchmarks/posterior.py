"""The posterior and the score test: their error, their power, and whether their probabilities hold.

python examples/benchmarks/posterior.py [--quick] [CASE ...]
"""

import time

import numpy as np
from _quadrature import log_evidence
from _trials import each, each_seed, main, some, study, trials
from scipy import stats
from scipy.optimize import linear_sum_assignment

import jlm


def bayes(n_regimes, **options):
    return jlm.BayesianJumpRegression(n_regimes, assume="paper", verbose=False, **options)


def beside_ml(name, scenario, snr_db, n_trials, **options):
    both = {
        "ML": jlm.JumpRegression(scenario.n_regimes, assume="paper", **options),
        "mean": bayes(scenario.n_regimes, **options),
    }
    table = study(both, scenario, snr_db, n_trials)
    (ml, mean), error = table["mse_over_crb"], table["mse_se"][1] / table["crb"][1]
    flaws = f"{table['n_unconverged'][1]} mixed poorly, {table['n_failed'][1]} failed"
    return f"{name}, {snr_db} dB: ML {ml:.2f}, posterior mean {mean:.2f} ± {error:.2f}, ratio {mean / ml:.2f}; {flaws}"


def refinement():
    """Example 1, K given: MSE over the clairvoyant bound"""
    for snr_db in some([17.5, 20, 22.5, 25]):
        yield beside_ml("Example 1", jlm.datasets.siso_jump(random_state=0), snr_db, 400)


def gaps():
    """The same for other gaps between the slopes and for unequal shares, with one Gaussian for the inputs"""
    for snr_db in some([20, 30]):
        for gap in some([0.03, 0.3, 1]):
            scenario = jlm.datasets.siso_jump(slopes=[0.7, 0.7 + gap], random_state=0)
            yield beside_ml(f"gap {gap}", scenario, snr_db, 400, input_model="shared")
    yield beside_ml(
        "split 90/10", jlm.datasets.siso_jump(2000, weights=[0.9, 0.1], random_state=0), 30, 400, input_model="shared"
    )


def systems():
    """The same on Example 2 and on random systems"""
    for k, n_inputs, n_outputs, snr_db in some([(2, 3, 2, 15), (3, 2, 1, 20), (4, 1, 3, 15), (5, 2, 4, 20)]):
        scenario = jlm.datasets.random_system(k, n_inputs, n_outputs, 600, random_state=k)
        yield beside_ml(f"K = {k}, {n_inputs} inputs, {n_outputs} outputs", scenario, snr_db, 50)
    for snr_db in some([20]):
        yield beside_ml("Example 2", jlm.datasets.chessboard(random_state=0), snr_db, 50)


def detection():
    """Example 1 and one line of its mean slope: how often each criterion chooses 1, 2 and 3 regimes"""
    estimator = jlm.JumpRegression(assume="paper", input_model="shared")
    selectors = {name: jlm.RegimeSelector(estimator, [1, 2, 3], name) for name in ("evidence", "score")}
    for slopes, snr_db in some([([0.7, 0.8], 20), ([0.7, 0.8], 22.5), ([0.75], 20)]):
        scenario = jlm.datasets.siso_jump(slopes=slopes, random_state=0)
        rows = jlm.compare(selectors, scenario, snr_db, trials(400), n_jobs=-1, random_state=0, verbose=False).rows
        for name in selectors:
            shares = np.bincount(rows["n_regimes"][rows["estimator"] == name], minlength=4)[1:] / trials(400)
            yield f"slopes {slopes}, {snr_db} dB, {name}: " + ", ".join(f"{share:.1%}" for share in shares)


def level():
    """How often the score test at 5% rejects the true K"""
    siso, system = jlm.datasets.siso_jump, jlm.datasets.random_system
    skewed = jlm.Scenario([[[1.0]]], np.random.default_rng(0).lognormal(size=(300, 1)), np.zeros(300, dtype=int))
    designs = {
        "one line, 60 rows": (siso(60, slopes=[0.75], random_state=0), 20, {}),
        "one line, lognormal inputs": (skewed, 20, {}),
        "one plane, 3 inputs, 2 outputs, 10 dB": (system(1, 3, 2, 400, random_state=0), 10, {}),
        "one plane with intercepts": (
            system(1, 2, 3, 400, intercept=True, random_state=0),
            20,
            {"fit_intercept": True},
        ),
        "Example 1, 30 dB": (siso(random_state=0), 30, {}),
        "Example 1 as a chain, 25 dB": (siso(dwell=50, random_state=0), 25, {"switching": "markov"}),
        "three regimes, 2 inputs, 2 outputs": (system(3, 2, 2, 600, random_state=0), 20, {}),
    }
    for name, (scenario, snr_db, options) in some(designs.items()):
        estimator, k = (
            jlm.JumpRegression(assume="paper", input_model="shared", verbose=False, **options),
            scenario.n_regimes,
        )

        def p_value(seed, scenario=scenario, snr_db=snr_db, estimator=estimator, k=k):
            data = scenario.sample(snr_db, seed)
            return jlm.select_n_regimes(estimator, data.X, data.Y, [k], "score", random_state=0).table["p_value"][0]

        yield f"{name}: {np.mean(each_seed(p_value, 500) <= 0.05):.1%}"


def quadrature():
    """The log-evidence on 40 rows, less that by quadrature: its mean and largest size over seeds, and its errors"""
    problems = [(1, 0.0, False, False), (2, 0.0, False, False), (2, 0.3, False, False), (2, 0.3, False, True)]
    for n_regimes, gap, is_known, is_noisy in some([*problems, (3, 0.0, True, False), (3, 0.3, True, False)]):
        rng = np.random.default_rng(n_regimes)
        d = rng.normal(size=40)
        x, y = d + is_noisy * rng.normal(0, 0.1, 40), (1 + gap * rng.integers(2, size=40)) * d + rng.normal(0, 0.1, 40)
        exact = log_evidence(x, y, n_regimes, 0.1 * is_known, 1.0 * is_noisy)[0]
        options = {"noise": jlm.Noise(0, 0.01)} if is_known else {"noise_ratio": 1.0 * is_noisy}
        options |= {"input_model": jlm.GaussianInputs([0.0], [[1.0]])} if is_noisy else {}

        def run(seed, n_regimes=n_regimes, options=options, x=x, y=y):
            table = bayes(n_regimes, random_state=seed, **options).fit(x[:, None], y).selection_
            return table["log_evidence"][0], table["log_evidence_se"][0]

        found, stated = each_seed(run, 40).T
        name = f"K = {n_regimes}, true gap {gap}, {'noisy' if is_noisy else 'exact'} inputs"
        misses = f"{found.mean() - exact:+.3f}, at most {np.abs(found - exact).max():.3f}"
        yield f"{name}: {misses}; deviation {found.std(ddof=1):.3f}, stated {np.mean(stated**2) ** 0.5:.3f}"


def errors():
    """Larger problems: the deviation of the log-evidence over seeds, and its stated error"""
    siso, system = jlm.datasets.siso_jump, jlm.datasets.random_system
    problems = {
        "Example 1, 30 dB, a regime too many": (siso(random_state=0).sample(30, 0), 3, {}),
        "a chain of three regimes": (
            system(3, 1, 2, 300, dwell=30, random_state=0).sample(15, 0),
            3,
            {"switching": "markov"},
        ),
        "four regimes, 2 inputs, 3 outputs": (system(4, 2, 3, 400, random_state=0).sample(20, 0), 4, {}),
        "2 inputs, 2 outputs, a regime too many": (system(2, 2, 2, 300, random_state=0).sample(20, 0), 3, {}),
    }
    for name, (data, k, options) in some(problems.items()):

        def run(seed, data=data, k=k, options=options):
            table = bayes(k, input_model="shared", random_state=seed, **options).fit(data.X, data.Y).selection_
            return table["log_evidence"][0], table["log_evidence_se"][0]

        found, stated = each_seed(run, 20).T
        yield f"{name}: {found.std(ddof=1):.3f}, stated {np.mean(stated**2) ** 0.5:.3f}"


def from_prior(seed):
    """K up to 3, the shares and the gaps are drawn from the default prior, and their centre and the noise are fixed."""
    rng, n_rows, deviation, slope = np.random.default_rng(seed), 100, 0.02, 1.0
    k, d = rng.choice([1, 2, 3], p=[0.4, 0.4, 0.2]), rng.uniform(-1, 1, n_rows)
    # Every tree of up to three regimes is a path.
    slopes = np.cumsum([0, *rng.standard_cauchy(k - 1)]) * 2 * deviation / np.sqrt(np.mean(d**2))
    slopes += slope - slopes.mean()
    y = slopes[rng.choice(k, n_rows, p=rng.dirichlet([4] * k))] * d + rng.normal(0, deviation, n_rows)
    est = bayes("auto", max_regimes=3, noise_ratio=0, n_draws=500, random_state=seed).fit(d[:, None], y)
    ranks = np.mean(np.sort(est.draws(k)["coef"][..., 0, 0]) < np.sort(slopes), 0)
    return k, rng.choice(ranks), *est.selection_["posterior"]


def calibration():
    """On 100 rows drawn from the prior: how often the posterior of K is right, and the ranks of the true slopes"""
    found = each_seed(from_prior, 800)
    stated, is_true = found[:, 2:].ravel(), (found[:, :1] == [1, 2, 3]).ravel()
    for low, high in ((0, 0.1), (0.1, 0.3), (0.3, 0.5), (0.5, 0.7), (0.7, 1)):
        if (own := (low <= stated) & (stated <= high)).any():
            yield f"{own.sum()} of {low} to {high}: stated {stated[own].mean():.3f}, true {is_true[own].mean():.3f}"
    fifths = np.histogram(found[:, 1], 5, (0, 1))[0]
    yield f"ranks by fifths {fifths.tolist()}; Kolmogorov-Smirnov p = {stats.kstest(found[:, 1], 'uniform').pvalue:.2f}"


def coverage():
    """How often 95% credible intervals cover an entry of Θ"""
    system = jlm.datasets.random_system
    designs = {
        "Example 1, 35 dB": (jlm.datasets.siso_jump(random_state=0), 35, 400, {}),
        "two regimes with intercepts, 2 inputs, 2 outputs, 30 dB": (
            system(2, 2, 2, 200, intercept=True, random_state=0),
            30,
            100,
            {"fit_intercept": True},
        ),
        "one regime, 3 inputs, 3 dB": (system(1, 3, 1, 400, random_state=0), 3, 200, {"input_model": "shared"}),
    }
    for name, (scenario, snr_db, n_trials, options) in some(designs.items()):

        def covered(seed, scenario=scenario, snr_db=snr_db, options=options):
            data = scenario.sample(snr_db, seed)
            est = bayes(scenario.n_regimes, random_state=seed, **options).fit(data.X, data.Y)
            order = linear_sum_assignment(np.square(scenario.coef[:, None] - est.coef_).sum((2, 3)))[1]
            low, high = np.moveaxis(est.confidence_intervals().coef[order], 3, 0)
            return np.mean((low <= scenario.coef) & (scenario.coef <= high))

        yield f"{name}: {each_seed(covered, n_trials).mean():.1%} in {trials(n_trials)} trials"


def cost():
    """Median seconds for K from 1 to 3 on Example 1: the posterior, and the bootstrap test with 199 replicates"""

    def seconds(job):
        n_rows, snr_db, seed, is_posterior = job
        data, began = jlm.datasets.siso_jump(n_rows, random_state=0).sample(snr_db, seed), time.process_time()
        if is_posterior:
            bayes("auto", max_regimes=3, random_state=0).fit(data.X, data.Y)
        else:
            est = jlm.JumpRegression(assume="paper", random_state=0, verbose=False)
            jlm.select_n_regimes(est, data.X, data.Y, [1, 2, 3], "bootstrap", n_bootstrap=199)
        return time.process_time() - began

    for snr_db in some([20, 30]):
        kinds = (400, True), (400, False), (4000, True)
        jobs = [(n_rows, snr_db, seed, own) for seed in range(trials(7)) for n_rows, own in kinds]
        own, peer, longer = np.median(each(seconds, jobs).reshape(-1, 3), 0)
        yield f"{snr_db} dB: {own:.2f} and {peer:.2f}; ten times the rows take {longer / own:.1f} times as long"


if __name__ == "__main__":
    main(__doc__, [refinement, gaps, systems, detection, level, quadrature, errors, calibration, coverage, cost])
