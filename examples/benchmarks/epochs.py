"""ChangePointRegression: the number of changes, the epochs' intervals and errors, and its speed beside its peers.

    python examples/benchmarks/epochs.py [--quick] [CASE ...]

The peers are not dependencies: ruptures is on PyPI, and strucchange is an R package (Debian: r-cran-strucchange).
"""

import tracemalloc
import warnings
from importlib.util import find_spec

import numpy as np
from _trials import each_seed, in_r, main, some, study, timed, trials
from scipy.signal import lfilter
from scipy.special import chdtri

import jlm


def worn(seed, slopes=(0.5, 0.7, 0.6, 0.9, 0.8), epochs=(160, 400, 560, 820), n_rows=1000):
    """Each change brings a new slope."""
    inputs = np.random.default_rng(seed).normal(size=(n_rows, 1))
    return jlm.Scenario(np.reshape(slopes, (-1, 1, 1)), inputs, np.searchsorted(epochs, np.arange(n_rows), "right"))


def n_changes(X, Y, **options):
    return jlm.ChangePointRegression(**options).fit(X, Y).n_changes_


def by_ruptures(x, y, penalty, min_length):
    import ruptures

    pelt = ruptures.Pelt(model="linear", min_size=min_length, jump=1)
    return pelt.fit(np.column_stack([y, x, np.ones(len(x))])).predict(pen=penalty)[:-1]


def number():
    """How often the number of changes is right"""

    def five(seed):
        data = worn(seed).sample(17, seed + 10**6)
        return n_changes(data.X, data.Y) == 4

    yield f"five slopes, 17 dB: {each_seed(five, 300).mean():.1%} of {trials(300)}"
    for n_rows in some([100, 500]):
        for rho in some([0.0, 0.7]):

            def unchanged(seed, n_rows=n_rows, rho=rho):
                rng = np.random.default_rng(seed)
                d, (e, w) = (
                    rng.normal(size=n_rows),
                    lfilter([0.2], [1, -rho], rng.normal(size=(2, n_rows + 50)))[:, 50:],
                )
                fits = [jlm.ChangePointRegression().fit(X, Y) for X, Y in ((None, w), ((d + e)[:, None], d + w))]
                fits += [jlm.ChangePointRegression(noise_ratio=0).fit(np.arange(n_rows)[:, None], w)]
                return [[fit.n_changes_ > 0, fit.no_change_p_value_ < 0.05] for fit in fits]

            shares = zip(("a mean", "a noisy input", "a trend"), each_seed(unchanged, 300).mean(0), strict=True)
            figures = "; ".join(f"{name} {found:.1%}, {rejected:.1%}" for name, (found, rejected) in shares)
            yield f"no change, {n_rows} rows, AR({rho}): gets one, and the test at 5% rejects: {figures}"


def power():
    """A noisy input whose deviation falls from 1 to 0.25 halfway: how often a change is found"""

    def record(seed):
        rng = np.random.default_rng(seed)
        d = rng.normal(size=400) * np.repeat([1, 0.25], 200)
        return d + rng.normal(0, 0.2, 400), d + rng.normal(0, 0.2, 400)

    found = each_seed(lambda seed: n_changes(record(seed)[0][:, None], record(seed)[1]) > 0, 200)
    yield f"jlm: {found.mean():.1%} of {len(found)}"
    if find_spec("ruptures"):
        found = each_seed(lambda seed: len(by_ruptures(*record(seed), chdtri(2, 0.02 / 400) * 0.07, 30)) > 0, 10)
        yield f"ruptures, at the same penalty: {found.mean():.0%} of {len(found)}"


def uneven_record(rng, power):
    """X, y, the noise ratio and the number of changes, with errors that go as that power of the true values."""
    n_rows, kind = int(rng.choice([100, 300, 1000])), rng.choice(["time", "positive", "signed"])
    d = {
        "time": np.linspace(1, rng.uniform(5, 100), n_rows),
        "positive": rng.uniform(5, 300) ** rng.uniform(size=n_rows),
        "signed": rng.normal(size=n_rows),
    }[kind]
    changes, ratio = rng.integers(2), float(kind != "time" and rng.integers(2))
    true = np.array([d, d * (1 + 0.5 * changes * (np.arange(n_rows) >= n_rows * rng.uniform(0.3, 0.7)))])
    errors = rng.uniform(0.02, 0.05) * np.abs(d).mean() ** (1 - power) * np.abs(true) ** power
    x, y = true + errors * [[ratio], [1]] * rng.normal(size=true.shape)
    return x[:, None], y, ratio, changes


def growing():
    """Noise that grows with the signal: how often the number of changes is wrong, and what the fit then says"""
    for exponent in some([1.0, 0.5, 0.0]):

        def trial(seed, exponent=exponent):
            X, y, ratio, changes = uneven_record(np.random.default_rng(5000 + seed), exponent)
            with warnings.catch_warnings(record=True, action="always") as caught:
                is_wrong = n_changes(X, y, noise_ratio=ratio) != changes
            is_named = any("size of the signal" in str(own.message) for own in caught)
            return is_wrong, is_wrong and not caught, is_wrong and is_named, is_named

        wrong, silent, explained, named = each_seed(trial, 600).sum(0)
        yield (
            f"power {exponent}: {named} of {trials(600)} warn of it; {wrong} are wrong, and of those {explained} warn "
            f"of it and {silent} of nothing"
        )


def intervals():
    """A change of slope in 400 rows at 17 dB: coverage of the epoch and of Θ, and the error over crb.switch_times"""
    for change in some([0.1, 0.2, 0.5, 1.0]):
        scenario = worn(0, (0.7, 0.7 + change), [170], 400)

        def trial(seed, change=change):
            data = (own := worn(seed, (0.7, 0.7 + change), [170], 400)).sample(17, seed + 10**6)
            est = jlm.ChangePointRegression(1).fit(data.X, data.Y)
            ((low, high),), ends = est.switch_intervals(data.X, data.Y), est.confidence_intervals(data.X, data.Y).coef
            return low <= 170 <= high, np.mean((ends[..., 0] < own.coef) & (own.coef < ends[..., 1]))

        epoch, coef = each_seed(trial, 500).mean(0)
        error, bound = (
            study({"": jlm.ChangePointRegression(1)}, scenario, 17, 500)["switch_error"][0],
            jlm.crb.switch_times(scenario, 17),
        )
        yield f"by {change}: {epoch:.1%} and {coef:.1%}; {error:.2f} rows, {error / bound:.2f} times the bound"
    error, bound = (
        study({"": jlm.ChangePointRegression(4)}, worn(0), 17, 200)["switch_error"][0],
        jlm.crb.switch_times(worn(0), 17),
    )
    yield f"five slopes: {error:.2f} rows, {error / bound:.2f} times the bound"


def alternating(n_rows, length):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n_rows)
    return x, np.where(np.arange(n_rows) // length % 2, 1.0, 0.5) * x + rng.normal(0, 0.2, n_rows)


def beside(name, est, seconds, epochs, peer):
    verdict = "the same" if epochs == est.switch_times_.tolist() else "OTHER"
    return f"{name}: {peer:.1f} against {seconds:.3f}, {peer / seconds:.0f} times; {verdict} epochs"


def peers():
    """Seconds, with exact inputs and the same penalty and minimum length"""
    est, (x, y) = jlm.ChangePointRegression(min_length=10, noise_ratio=0), alternating(3000, 500)
    own = timed(lambda: est.fit(x[:, None], y), 5)[0]
    if find_spec("ruptures"):
        peer, epochs = timed(lambda: by_ruptures(x, y, chdtri(2, 0.02 / 3000) * est.model_.noise.output_var[0], 10))
        yield beside("ruptures, 3,000 rows", est, own, epochs, peer)
    est, (x, y) = jlm.ChangePointRegression(min_length=50, noise_ratio=0), alternating(1000, 200)
    own = timed(lambda: est.fit(x[:, None], y), 5)[0]
    script = (
        "library(strucchange); z <- matrix(z, ncol=2); "
        "t <- system.time(b <- breakpoints(z[,2] ~ z[,1], h=50))[3]; cat(t, b$breakpoints)"
    )
    if (found := in_r(script, np.r_[x, y])) is not None:
        yield beside("strucchange, 1,000 rows", est, own, found[1:].tolist(), found[0])


def scaling():
    """Seconds and peak memory, with a noisy input and a change every 1,000 rows, or none"""
    for n_rows, length in some([(10**5, 1000), (10**6, 1000), (10**6, 10**6)]):
        x, y = alternating(n_rows, length)
        X, est = (x + np.random.default_rng(1).normal(0, 0.2, n_rows))[:, None], jlm.ChangePointRegression()
        seconds = timed(lambda X=X, y=y, est=est: est.fit(X, y))[0]
        tracemalloc.start()
        est.fit(X, y)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        yield f"{n_rows:,} rows, {n_rows // length - 1} changes: found {est.n_changes_}, {seconds:.2f} s, {peak:.0f} MB"


if __name__ == "__main__":
    main(__doc__, [number, power, growing, intervals, peers, scaling])
