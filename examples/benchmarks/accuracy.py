"""The accuracy figures of the manual, with default settings.

python examples/benchmarks/accuracy.py [--quick] [CASE ...]
"""

import warnings

import numpy as np
from _trials import each_seed, main, some, squared_error, study

import jlm
from jlm.datasets import chessboard, random_system, siso_jump

LINES, BOARD = siso_jump(random_state=0), chessboard(random_state=0)


def refinement():
    """MSE of Θ over the clairvoyant bound, 1,000 trials of Example 1 and 100 of Example 2"""
    cases = [("Example 1", LINES, snr) for snr in (20, 25, 30, 35, 50)]
    cases += [("Example 1, N=2000, 90/10", siso_jump(2000, weights=[0.9, 0.1], random_state=0), 30)]
    cases += [("Example 2", BOARD, snr) for snr in (10, 15, 20, 30, 40)]
    estimators = {
        "SCS": jlm.SCS(2),
        "hard": jlm.JumpRegression(2, assume="paper", method="hard", init="scs"),
        "EM": jlm.JumpRegression(2, assume="paper"),
        "prior": jlm.JumpRegression(2, assume="paper", weight_prior=4),
    }
    for name, scenario, snr_db in some(cases):
        own = {name: each for name, each in estimators.items() if name != "prior" or scenario is not BOARD}
        found = study(own, scenario, snr_db, 100 if scenario is BOARD else 1000)
        ratios = zip(own, found["mse_over_crb"], found["mse_se"] / found["crb"], strict=True)
        blind = (
            jlm.crb.label_blind(scenario.model(snr_db, input_model="mixture"), scenario.n_samples).coef_var.mean()
            / found["crb"][0]
        )
        yield (
            f"{name}, {snr_db} dB: "
            + ", ".join(f"{e} {r:.2f} ± {s:.2f}" for e, r, s in ratios)
            + f", blind {blind:.2f}"
        )


def starts():
    """The default fit's MSE over that of EM from the true labels: 5 systems a shape, 15 to 35 dB, 20 trials each"""
    for shape in some([(2, 2, 2), (3, 2, 4), (6, 1, 5), (3, 2, 1), (4, 1, 1), (5, 3, 1), (6, 3, 2)]):
        ratios = []
        for seed, snr_db in enumerate(some(range(15, 40, 5))):
            intercept, k = bool(seed % 2), shape[0]
            weights = np.random.default_rng(seed).dirichlet(np.full(k, 4.0))
            scenario = random_system(*shape, 200 * k, intercept=intercept, weights=weights, random_state=seed)
            inits = {"default": "auto", "truth": scenario.labels}
            estimators = {
                name: jlm.JumpRegression(k, assume="paper", fit_intercept=intercept, init=init)
                for name, init in inits.items()
            }
            ratios.append(np.divide(*study(estimators, scenario, snr_db, 20)["mse"]))
        yield f"(K, Nd, Ny) = {shape}: {min(ratios):.3f} to {max(ratios):.3f}"


def breakdown():
    """crb.breakdown_snr beside the SNR at which SCS's MSE is twice the bound over 2,000 trials"""
    shapes = [(2, 1, 1), (2, 2, 2), (3, 1, 2), (2, 2, 3), (3, 2, 4), (2, 3, 3), (4, 1, 4), (2, 1, 2)]
    cases = {f"random {shape}": random_system(*shape, 600, random_state=100 + i) for i, shape in enumerate(shapes)}
    cases["a hard case, (3, 2, 4)"] = random_system(3, 2, 4, 600, random_state=3)
    for i, (shape, gap) in enumerate([((2, 2, 2), 0.1), ((3, 1, 2), 0.1), ((3, 2, 4), 0.1), ((2, 2, 3), 0.01)]):
        # Two regimes nearly agree on the first input, so A(Θ) is nearly singular.
        scenario = random_system(*shape, 600, random_state=200 + i)
        coef = scenario.coef.copy()
        coef[1, :, 0] = (1 - gap) * coef[0, :, 0] + gap * coef[1, :, 0]
        cases[f"{shape} with gap {gap}"] = jlm.Scenario(coef, scenario.inputs, scenario.labels)
    for name, scenario in some({"Example 1": LINES, "Example 2": BOARD, **cases}.items()):
        with warnings.catch_warnings(record=True, action="always", category=jlm.FitWarning) as doubts:
            predicted = jlm.crb.breakdown_snr(scenario)

        def margin(snr_db, scenario=scenario):
            return np.log(study({"SCS": jlm.SCS(scenario.n_regimes)}, scenario, snr_db, 2000)["mse_over_crb"][0] / 2)

        # Walk in steps of 1 dB to the crossing, and interpolate.
        here, at_here = predicted, margin(predicted)
        step = np.sign(at_here)
        while np.sign(at_next := margin(here + step)) == step:
            here, at_here = here + step, at_next
        measured = here + step * at_here / (at_here - at_next)
        yield f"{name}: predicted {predicted:.1f} dB{' with a warning' * bool(doubts)}, measured {measured:.1f} dB"


def order():
    """The share of 200 trials in which n_regimes="auto" is right; 10 of Example 2"""
    cases = [("Example 1", LINES, [20, 25, 30, 50]), ("Example 2", BOARD, [10, 20])]
    cases += [("one regime, SISO", siso_jump(slopes=[0.7], random_state=0), [10, 30])]
    cases += [("one regime, 2 x 2", random_system(1, 2, 2, 400, random_state=0), [20])]
    for name, scenario, snr_db in some(cases):
        found = study(
            {"auto": jlm.JumpRegression("auto", assume="paper")},
            scenario,
            some(snr_db),
            10 if scenario is BOARD else 200,
        )
        yield f"{name}: " + ", ".join(
            f"{r:.1%} at {s:g} dB" for s, r in zip(found["snr_db"], found["right_n_regimes"], strict=True)
        )


def random_order():
    """The same on random systems at 25 dB, regimes at least 1 apart, 100 rows each: 10 systems, 4 trials each"""
    for k in some(range(1, 6)):
        shapes = {"A4 holds": (1, 5), "two inputs, one output": (2, 1)}
        for name, shape in shapes.items():
            systems = {i: random_system(k, *shape, 100 * k, separation=1, random_state=i) for i in some(range(10))}
            found = study({"auto": jlm.JumpRegression("auto", assume="paper")}, systems, 25, 4)
            yield f"K={k}, {name}: {found['right_n_regimes'].mean():.1%}"


def level():
    """How often the bootstrap test at level 5% rejects a true single regime, 500 trials"""
    test = {"bootstrap": jlm.RegimeSelector(candidates=(1, 2), criterion="bootstrap")}
    found = study(test, siso_jump(slopes=[0.7], random_state=1), 30, 500)
    yield f"one slope of Example 1, 30 dB: {1 - found['right_n_regimes'][0]:.1%}"


def coverage():
    """How often 95% intervals cover an entry of Θ, 1,000 trials of Example 1 and 100 of Example 2"""
    for name, scenario, snr_db in some([("Example 1", LINES, 30), ("Example 2", BOARD, 20)]):

        def covered(seed, scenario=scenario, snr_db=snr_db):
            data = scenario.sample(snr_db, seed)
            fit = jlm.JumpRegression(2, assume="paper", random_state=seed).fit(data.X, data.Y)
            ends = (fit.confidence_intervals(data.X, data.Y, method=m).coef for m in ("observed", "sandwich"))
            return [((end[..., 0] < scenario.coef) & (scenario.coef < end[..., 1])).ravel() for end in ends]

        for method, shares in zip(
            ("observed", "sandwich"), each_seed(covered, 100 if scenario is BOARD else 1000).mean(0), strict=True
        ):
            yield f"{name}, {snr_db} dB, {method}: {shares.mean():.1%} (entries {shares.min():.1%}-{shares.max():.1%})"


def markov():
    """Example 1 with the regime changing every 50 rows, 1,000 trials"""
    estimators = {"SCS": jlm.SCS(2), "Markov": jlm.JumpRegression(2, assume="paper", switching="markov")}
    found = study(estimators, siso_jump(dwell=50, random_state=0), some([20, 25]), 1000)
    for name, snr_db, wrong, ratio in zip(
        *(found[c] for c in ("estimator", "snr_db", "misclassification", "mse_over_crb")), strict=True
    ):
        yield f"{name}, {snr_db:g} dB: {wrong:.1%} mislabelled, MSE/bound {ratio:.2f}"


def gate():
    """Example 2's regimes on several regions, 1,600 rows, 6 trials; new inputs are as noisy as the old"""
    regions = {
        "4 x 4 board": lambda d: np.floor(2 * d).sum(1) % 2,
        "3 x 3 board": lambda d: np.floor(1.5 * (d + 1)).sum(1) % 2,
        "6 x 6 board": lambda d: np.floor(3 * d).sum(1) % 2,
        "ring": lambda d: np.abs(np.hypot(*d.T) - 0.6) < 0.2,
        "diagonal stripes": lambda d: np.sin(5 * d.sum(1)) > 0,
    }
    for name, region in some(regions.items()):
        for snr_db in some([20, 30]):

            def shares(seed, region=region, snr_db=snr_db):
                rng = np.random.default_rng(seed)
                inputs = (chessboard(n, random_state=rng).inputs for n in (1600, 16_000))
                data, new = (jlm.Scenario(BOARD.coef, d, region(d)).sample(snr_db, rng) for d in inputs)
                plain, gated = (
                    jlm.JumpRegression(2, assume="paper", switching=law, random_state=seed).fit(data.X, data.Y)
                    for law in ("independent", "input")
                )
                wrong = [np.mean(fit.labels_ != data.labels) for fit in (plain, gated)]
                return (
                    *wrong,
                    np.mean(gated.predict_regimes(new.X) == new.labels),
                    np.mean(region(new.X.clip(-0.999, 0.999)) == new.labels),
                )

            without, wrong, right, known = each_seed(shares, 6).mean(0)
            yield (
                f"{name}, {snr_db} dB: {wrong:.1%} mislabelled ({without:.1%} without), "
                f"new inputs {right:.1%} right ({known:.1%} with the true regions)"
            )


def damage():
    """Example 2 at 25 dB: the MSE of Θ over that of the clean fit, 40 trials"""

    def errors(seed):
        rng, data = np.random.default_rng(seed), BOARD.sample(25, seed + 1000)
        clean = np.hstack([data.X, data.Y])
        gross = rng.random((len(clean), 1)) < 0.1
        cases = [
            (clean, {}),
            (np.where(gross, rng.uniform(-3, 3, clean.shape), clean), {"outliers": True}),
            (np.where(gross & [False, False, True, True], rng.normal(0, 100, clean.shape), clean), {"outliers": True}),
            (np.where(rng.random(clean.shape) < 0.2, np.nan, clean), {"missing": "marginalize"}),
        ]
        return [
            squared_error(jlm.JumpRegression(2, assume="paper", random_state=seed, **o).fit(z[:, :2], z[:, 2:]), BOARD)
            for z, o in cases
        ]

    clean, *damaged = each_seed(errors, 40).mean(0)
    names = ("10% of rows uniform on [-3, 3]", "10% of outputs with deviation 100", "20% of cells missing")
    yield from (f"{name}: {error / clean:.2f}" for name, error in zip(names, damaged, strict=True))


if __name__ == "__main__":
    main(__doc__, [refinement, starts, breakdown, order, random_order, level, coverage, markov, gate, damage])
