import json
import os
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.cluster import KMeans
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator

import jlm
from tests.helpers import paper_model, paper_posterior, random_model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FIXTURES = Path(__file__).parent / "fixtures"
SCENARIO = jlm.datasets.chessboard(48, n_cells=2, random_state=0)
DATA = SCENARIO.sample(30, 0)
X, Y = pd.DataFrame(DATA.X, columns=["type", "größe"]), pd.DataFrame(DATA.Y, columns=["c", "d"])


def regression(n_regimes=2, **options):
    return lambda: paper_model(n_regimes, **{"random_state": 0, "max_iter": 20} | options).fit(X, Y)


KINDS = {
    "independent": regression(),
    "per_regime": regression(noise="per_regime", input_model="per_regime", fit_intercept=True, max_iter=100),
    "markov": regression(switching="markov", noise="per_channel", outliers=True, missing="marginalize"),
    "kernel_gate": regression(switching="input"),
    "linear_gate": regression(switching="input", gate="linear", init=DATA.labels),
    "hard": regression(method="hard", noise=jlm.Noise(1e-3, [1e-3, 2e-3]), init=jlm.SCS(2)),
    "auto": regression("auto", max_regimes=3),
    "scs": lambda: jlm.SCS(2).fit(X, Y),
    "algebraic": lambda: jlm.Algebraic(2).fit(X, Y.c),
    "local_kmeans": lambda: jlm.LocalKMeans(2, random_state=0).fit(X, Y),
    "clairvoyant": lambda: jlm.Clairvoyant().fit(X, Y, DATA.labels),
    "selector": lambda: jlm.RegimeSelector(paper_model(), (1, 2, 3), "subspace", random_state=0).fit(X, Y),
    "selection": lambda: jlm.select_n_regimes(paper_model(random_state=0), X, Y, [1, 2]),
    "joint_fit": lambda: jlm.joint_ml(X, Y, DATA.labels),
    "model": lambda: DATA.model,
    "scenario": lambda: SCENARIO,
}

MIXTURES = {
    "mixture": regression(input_model="mixture", n_input_components=4),
    "gated_mixture": regression(n_input_components=4, switching="input", gate="linear"),
}

BARS, GROUPS = np.full((48, 4), 1e-4), np.arange(48) // 2


def among_gross_errors():
    rng = np.random.default_rng(0)
    Y = np.where(
        np.arange(200)[:, None] < 60, (x := rng.normal(size=(200, 2))) @ np.eye(2), rng.uniform(-3, 3, (200, 2))
    )
    return paper_model(1, outliers=True, random_state=0).fit(x, Y + 0.01 * rng.normal(size=Y.shape)).model_


VERSION_3 = {
    "student_full": regression(noise="per_regime_full", tails="student", noise_ratio=[1.0, 0.0], input_model="shared"),
    "constrained": regression(
        shared_coef=["type"], coef_pattern=np.array([[-1, 0], [-1, -1]]), switching="markov", initial="estimate"
    ),
    "histogram": among_gross_errors,
    "error_bars": lambda: paper_model(random_state=0).fit(X, Y, error_cov=BARS).model_,
    "no_inputs": lambda: paper_model(random_state=0).fit(None, Y, groups=GROUPS).model_,
}
VERSION_4 = {
    "posterior": lambda: paper_posterior(
        "auto", max_regimes=2, prior=jlm.Prior(gap_scale=3), n_draws=100, input_model="shared", random_state=0
    ).fit(X, Y),
    "segments": lambda: jlm.ChangePointRegression(1).fit(X, Y, np.datetime64("2020-01-01") + np.arange(48)),
    "pattern": regression(switching="markov", transition_pattern=[[0, 1], [1, 1]], input_model="shared"),
    "known_chain": regression(switching=jlm.MarkovSwitching([[0.6, 0.4], [0.4, 0.6]]), init=DATA.model),
}
VERSION_5 = {
    "thresholds": lambda: jlm.PiecewiseRegression("auto", split_on="größe", noise_ratio=0, max_regimes=2).fit(X, Y),
    "joined": lambda: jlm.PiecewiseRegression(3, continuous=True, noise_ratio=0).fit(X, Y),
    "regions": lambda: jlm.PiecewiseRegression(border="quadratic", fit_intercept=False).fit(X, Y),
}
VERSION_6 = {
    "signals": lambda: jlm.DynamicJumpRegression("auto", [0], 0, fit_intercept=True, max_regimes=2).fit(X, Y),
    "arx": lambda: jlm.DynamicJumpRegression(1, 0, [2], "equation", noise=jlm.Noise(0, [1, 2])).fit(X, Y),
    "dynamic_scenario": lambda: jlm.DynamicScenario([[[1, 0.5]], [[2, 0.3]]], DATA.X[:, 0], DATA.labels, 0, 1),
}
VERSION_7 = {
    "growing": regression(noise_power="auto", input_model="shared", fit_intercept=True, max_iter=100),
    "series": regression(noise_ratio=pd.Series({"größe": 4.0, "type": 0.0}, name="ratio"), input_model="shared"),
    "frozen": lambda: regression(init=FrozenEstimator(jlm.SCS(2).fit(X, Y)), input_model="shared")(),
}
VERSION_8 = {
    "chosen": lambda: jlm.JumpRegression(max_regimes=3, input_model="shared", random_state=0).fit(X, Y + 5),
    "chosen_posterior": lambda: jlm.BayesianJumpRegression(2, n_draws=100, input_model="shared", random_state=0).fit(
        X, Y
    ),
}
FAMILIES = {
    "k_subspaces": lambda: jlm.KSubspaces(random_state=0).fit(X, Y),
    "sparse": lambda: jlm.SparseSubspaces(random_state=0).fit(X, Y),
    "ransac": lambda: jlm.SequentialRansac(random_state=0).fit(X, Y),
    "clusters": lambda: jlm.FromClusters(KMeans(2), random_state=0).fit(X, Y),
}
KINDS_NOW = KINDS | MIXTURES | VERSION_3 | VERSION_4 | VERSION_5 | VERSION_6 | VERSION_7 | VERSION_8 | FAMILIES
LATER = {"v2": MIXTURES, "v3": VERSION_3, "v4": VERSION_4, "v5": VERSION_5, "v7": VERSION_7, "v8": VERSION_8}


def assert_identical(first, second):
    assert type(first) is type(second) or np.isscalar(first)
    if isinstance(first, dict):
        assert list(first) == list(second) or set(first) == set(second)
        for key in first:
            assert_identical(first[key], second[key])
    elif isinstance(first, pd.Series):
        pd.testing.assert_series_equal(first, second, check_index_type=False)
    elif hasattr(first, "__dict__"):
        assert_identical(
            *({k: v for k, v in vars(item).items() if k not in ("_signal", "_rows")} for item in (first, second))
        )
    else:
        assert_array_equal(first, second, strict=isinstance(first, np.ndarray))


@pytest.mark.parametrize("kind", KINDS_NOW)
def test_every_kind_comes_back_identical(kind, tmp_path):
    original = KINDS_NOW[kind]()
    jlm.save(original, tmp_path / "model.json")
    json.loads((tmp_path / "model.json").read_text(), parse_constant=pytest.fail)
    loaded = jlm.load(tmp_path / "model.json")
    assert_identical(original, loaded)
    if isinstance(original, jlm.JumpEstimator):
        assert_array_equal(loaded.predict(X), original.predict(X))
    if hasattr(original, "summary") and not isinstance(original, jlm.RegimeSelector):
        assert loaded.summary(X, Y) == original.summary(X, Y)


@given(st.integers(0, 999), st.integers(1, 3), st.integers(1, 3))
def test_a_loaded_model_gives_identical_results(tmp_path_factory, seed, n_regimes, n_inputs):
    model, path = random_model(seed, n_regimes, n_inputs), tmp_path_factory.mktemp("models") / "model.json"
    jlm.save(model, path)
    data = jlm.load(path).sample(10, seed)
    assert_array_equal(data.Y, model.sample(10, seed).Y)
    assert data.model.log_likelihood(data.X, data.Y) == model.log_likelihood(data.X, data.Y)


@pytest.mark.parametrize("kind", KINDS)
def test_version_1_files_still_open_and_give_what_they_gave(kind):
    """The files and the answers beside them were written by the first release. Never write them again."""
    expected = json.loads((FIXTURES / "v1/expected.json").read_text())
    loaded, rows = jlm.load(FIXTURES / f"v1/{kind}.json"), np.array(expected["rows"])
    loaded = getattr(loaded, "best_estimator", loaded)
    if kind in ("joint_fit", "scenario"):
        assert_array_equal(loaded.coef, expected[kind])
    else:
        model = getattr(loaded, "model_", loaded)
        assert_allclose(model.log_likelihood(rows[:, :2], rows[:, 2 : 2 + model.n_outputs]), expected[kind], rtol=1e-10)


@pytest.mark.parametrize(("folder", "kind"), [(folder, kind) for folder, kinds in LATER.items() for kind in kinds])
def test_later_files_still_open_and_give_what_they_gave(folder, kind):
    """Never write these again either."""
    expected = json.loads((FIXTURES / folder / "expected.json").read_text())
    loaded, rows = jlm.load(FIXTURES / folder / f"{kind}.json"), np.array(expected["rows"])
    model = getattr(loaded, "model_", loaded)
    assert_allclose(model.log_likelihood(rows[:, : model.n_inputs], rows[:, 2:]), expected[kind], rtol=1e-10)


@pytest.mark.parametrize("kind", VERSION_6)
def test_lagged_systems_still_open_and_give_what_they_gave(kind):
    """Nor these."""
    expected = json.loads((FIXTURES / "v6/expected.json").read_text())
    loaded, rows = jlm.load(FIXTURES / f"v6/{kind}.json"), np.array(expected["rows"])
    found = loaded.outputs if kind == "dynamic_scenario" else loaded.denoise(rows[:, :2], rows[:, 2:])
    assert_allclose(found, expected[kind], rtol=1e-8)


@pytest.mark.parametrize("kind", ["complex", "alphabet", "complex_joint", "complex_scenario"])
def test_complex_results_still_open_and_give_what_they_gave(kind):
    """Nor these."""
    expected = {
        name: np.array(own).view(complex)
        for name, own in json.loads((FIXTURES / "v6/expected_complex.json").read_text()).items()
    }
    loaded, rows = jlm.load(FIXTURES / f"v6/{kind}.json"), expected["rows"]
    found = loaded.denoise(rows[:, :1], rows[:, 1:]) if hasattr(loaded, "denoise") else loaded.inputs
    assert_allclose(found, expected[kind], rtol=1e-8)


@pytest.mark.parametrize("kind", FAMILIES)
def test_the_families_still_open_and_give_what_they_gave(kind):
    """Nor these."""
    expected = json.loads((FIXTURES / "v6/expected_families.json").read_text())
    loaded, rows = jlm.load(FIXTURES / f"v6/{kind}.json"), np.array(expected["rows"])
    assert_allclose(loaded.denoise(rows[:, :2], rows[:, 2:]), expected[kind], rtol=1e-8)


def test_a_series_keeps_its_names_without_pandas_too(monkeypatch):
    with_pandas = jlm.load(FIXTURES / "v7/series.json")
    monkeypatch.setattr("jlm._storage.find_spec", lambda name: None)
    loaded = jlm.load(FIXTURES / "v7/series.json")
    assert loaded.noise_ratio == {"größe": 4.0, "type": 0.0}
    assert_array_equal(loaded.standard_errors(X, Y).coef, with_pandas.standard_errors(X, Y).coef)
    assert not loaded.standard_errors(X, Y).input_var[0, 0]


def test_an_estimator_from_before_chains_had_a_free_start_keeps_its_stationary_one():
    assert jlm.load(FIXTURES / "v1/markov.json").initial == "stationary"


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: "", "truncated"),
        (lambda text: "a,b\n1,2\n", "not a jlm model"),
        (lambda text: '{"coef": 1}', "not a jlm model"),
        (lambda text: "[" * 100_000, "not a jlm model"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "version 99.*Upgrade"),
        (lambda text: text.replace('"Noise"', '"Popen"'), "unknown 'Popen'"),
        (lambda text: text.replace('"shape": [2, 2, 2]', '"shape": [2, 4, 1]'), "damaged"),
        (lambda text: text.replace('"labels_"', '"other_"'), "damaged"),
    ],
)
def test_bad_files_are_refused(tmp_path, damage, message):
    (tmp_path / "bad.json").write_text(damage((FIXTURES / "v1/independent.json").read_text()))
    with pytest.raises(ValueError, match=message):
        jlm.load(tmp_path / "bad.json")


def test_a_large_foreign_file_is_refused_unread(tmp_path):
    (tmp_path / "other.json").write_text('{"format": "other", "values": [' + "1.5, " * 4_000_000 + "0]}")
    load = jlm.load
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="not a jlm model"):
            load(tmp_path / "other.json")
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("sort_keys", "encoding"), [(False, "utf-8-sig"), (True, "utf-8"), (True, "utf-16")])
def test_a_large_file_loads_after_reformatting(tmp_path, sort_keys, encoding):
    path, scenario = tmp_path / "model.json", jlm.datasets.siso_jump(30_000, random_state=0)
    jlm.save(scenario, path)
    path.write_text(json.dumps(json.loads(path.read_text()), indent=8, sort_keys=sort_keys), encoding)
    assert path.stat().st_size > 2**21
    assert_array_equal(jlm.load(path).inputs, scenario.inputs)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    (tmp_path / "model.json").write_text("old")
    with pytest.raises(NotFittedError):
        jlm.save(jlm.SCS(), tmp_path / "model.json")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        jlm.save(DATA.model, tmp_path / "model.json")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("model.json", "old")]
