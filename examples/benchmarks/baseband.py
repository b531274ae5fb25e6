"""Complex fits beside their bound.

python examples/benchmarks/baseband.py [CASE ...] [--quick]
"""

import warnings

import numpy as np
from _trials import each_seed, main, some, study

import jlm

QPSK = np.exp(1j * np.pi * (np.arange(4) / 2 + 0.25))
GAINS = np.reshape([0.8 + 0.6j, 1], (2, 1, 1))
WRONG = 0.1  # in an entry of Θ


def two_gains(seed):
    rng = np.random.default_rng(seed)
    return jlm.Scenario(GAINS, rng.choice(QPSK, (1000, 1)), rng.integers(2, size=1000))


def fitted(X, Y, seed, **options):
    """The fit, and what it warned of."""
    with warnings.catch_warnings(record=True, action="always") as said:
        est = jlm.JumpRegression(**{"n_regimes": 2} | options, assume="paper", random_state=seed, verbose=False).fit(
            X, Y
        )
    return est, " ".join(str(own.message) for own in said)


def qpsk():
    """QPSK through one of two gains: 1,000 rows at 25 dB"""

    def trial(seed):
        data = two_gains(seed).sample(25, seed)
        est, said = fitted(data.X, data.Y, seed)
        real, of_real = fitted(data.X.view(float), data.Y.view(float), seed)
        gains = np.sort_complex(real.coef_[:, 0, 0] + 1j * real.coef_[:, 1, 0])
        is_right = [np.abs(found.ravel() - GAINS.ravel()).max() < WRONG for found in (est.coef_, gains)]
        return is_right[0], bool(said), is_right[1], "different optimum" in of_real

    found = each_seed(trial, 20)
    yield "of {}: {} right and {} warn; in the real form {} right, and {} warn of rivals".format(
        len(found), *found.sum(0)
    )
    estimators = {
        "SCS": jlm.SCS(2),
        "shared": jlm.JumpRegression(2, assume="paper", input_model="shared"),
        "default": jlm.JumpRegression(2, assume="paper"),
        "alphabet": jlm.JumpRegression(2, assume="paper", input_model=jlm.Alphabet(QPSK)),
    }
    table = study(estimators, two_gains(0), 25, 400)
    for name, ratio, error in zip(
        table["estimator"], table["mse_over_crb"], table["mse_se"] / table["crb"], strict=True
    ):
        yield f"{name}: MSE {ratio:.2f} ± {error:.2f} times the bound"


def channels():
    """Rayleigh channels with intercepts and Gaussian inputs: 600 rows at 15 dB, K chosen, in 100 trials"""
    for shape in some([(1, 2, 2), (2, 1, 1), (2, 2, 2), (3, 1, 2)]):

        def trial(seed, shape=shape):
            rng = np.random.default_rng(seed)
            maps = rng.normal(size=(*shape[:2], 2 * shape[2] + 2)).view(complex) / 2**0.5
            inputs = rng.normal(size=(600, 2 * shape[2])).view(complex) / 2**0.5
            scenario = jlm.Scenario(maps[..., :-1], inputs, np.arange(600) % shape[0], intercept=maps[..., -1])
            data = scenario.sample(15, rng)
            est, said = fitted(data.X, data.Y, seed, n_regimes="auto", max_regimes=4, fit_intercept=True)
            if est.n_regimes_ != shape[0]:
                return False, bool(said), np.nan, np.nan
            order = np.abs(scenario.coef[:, None] - est.coef_).sum((2, 3)).argmin(1)
            ends = est.confidence_intervals(data.X, data.Y).coef[order] - scenario.coef[..., None]
            covered = np.mean([(part[..., 0] < 0) & (part[..., 1] > 0) for part in (ends.real, ends.imag)])
            bound = jlm.crb.clairvoyant(data.model, inputs, data.labels).coef_var
            return True, bool(said), np.mean(np.abs(est.coef_[order] - scenario.coef) ** 2 / bound), covered

        right, warned, ratio, covered = np.nanmean(each_seed(trial, 100), 0)
        figures = f"K right in {right:.0%}, {warned:.0%} warn, MSE {ratio:.2f} times the bound, coverage {covered:.1%}"
        yield f"(K, Ny, Nd) = {shape}: {figures}"


if __name__ == "__main__":
    main(__doc__, [qpsk, channels])
