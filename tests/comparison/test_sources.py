"""Trials that are drawn afresh."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jlm
from tests.helpers import paper_model

BASE = jlm.datasets.siso_jump(60, slopes=(0.5, 1.5), random_state=0)
RIVALS = {"SCS": jlm.SCS(2), "oracle": jlm.Clairvoyant(), "K-subspaces": jlm.KSubspaces(2, n_init=2)}


def draw(snr_db, rng):
    return jlm.datasets.random_system(2, 1, 2, 60, random_state=rng).sample(snr_db, rng)


def study(source=draw, estimators=RIVALS, snr_db=20, n_trials=6, **options):
    return jlm.compare(estimators, source, snr_db, n_trials, **{"random_state": 0} | options)


def assert_same_rows(first, second):
    for name, column in first.rows.items():
        if name != "time":
            (assert_allclose if column.dtype.kind == "f" else assert_array_equal)(second.rows[name], column)


def spy(seen):
    class Spy:
        def fit(self, X, Y):
            seen.append(np.hstack([X, Y]))
            self.coef_, self.labels_ = BASE.coef, np.zeros(len(X), dtype=int)

    return Spy()


def test_noise_that_grows_is_scaled_to_the_snr_and_has_no_bound():
    seen, model = [], jlm.JumpLinearModel([[[1.0]]], jlm.Noise(0, 1, power=1))
    with pytest.warns(jlm.FitWarning, match="No trial .* has a bound.*grows with the signal"):
        study(model, {"spy": spy(seen)}, n_trials=1, n_samples=4_000)
    assert np.var(seen[0][:, 1] / seen[0][:, 0]) == pytest.approx(0.02, rel=0.1)


def test_each_trial_is_scored_against_its_own_truth_and_bound():
    result = study()
    trials = [draw(20, np.random.default_rng([0, trial])) for trial in range(6)]
    errors = np.array([jlm.joint_ml(own.X, own.Y, own.labels).coef - own.model.coef for own in trials])
    bounds = [jlm.crb.clairvoyant(own.model, own.inputs, own.labels).coef_var.mean() for own in trials]
    assert_allclose(result.coef_errors("oracle", 20), errors, atol=1e-9)
    assert_allclose(result.rows["crb"], np.tile(bounds, 3))
    assert_allclose(result.summary()["mse_over_crb"][1], np.mean(errors**2) / np.mean(bounds))
    assert_allclose(result.summary("regime")["mse"][2:4], np.mean(errors**2, (0, 2, 3)), rtol=1e-6)


def test_a_function_that_keeps_the_design_gives_the_fixed_study():
    fixed = study(BASE)
    for source in (BASE.sample, lambda snr_db, rng: BASE):
        assert_same_rows(fixed, study(source))


def test_a_trial_is_drawn_once_for_all_estimators_and_alike_in_a_sweep():
    calls, first, second = [], [], []
    sources = {name: lambda snr_db, rng: calls.append(1) or draw(snr_db, rng) for name in "ab"}
    study(sources, {"first": spy(first), "second": spy(second)})
    assert len(calls) == 12
    assert_array_equal(first, second)
    assert_array_equal(first[:6], first[6:])
    assert len(np.unique(first, axis=0)) == 6


def test_a_subclass_samples_for_itself():
    class Shifted(jlm.Scenario):
        def sample(self, snr_db, random_state=None):
            data = super().sample(snr_db, random_state)
            return replace(data, Y=data.Y + 100)

    class Lagged(jlm.DynamicScenario):
        def sample(self, snr_db, random_state=None):
            data = super().sample(snr_db, random_state)
            return replace(data, Y=data.Y + 100)

    for kind in (Shifted, Lagged):
        result = study(kind(BASE.coef, BASE.inputs, BASE.labels), {"spy": spy(seen := [])})
        assert np.min(seen, (0, 1))[1] > 90
        assert_allclose(result.summary()["crb"], study(BASE).summary()["crb"][0])


def test_a_model_is_scaled_to_each_snr_or_kept_as_it_is():
    model = jlm.JumpLinearModel([[[2.0]]], jlm.Noise(0.1, 0.4))  # Its signal has the power 5.
    study(model, {"spy": spy(seen := [])}, [0, 20], 1, n_samples=20_000)
    assert_allclose(np.var(np.array(seen) @ [-2, 1], axis=1), [8, 0.08], rtol=0.04)
    assert_allclose(study(model, {"SCS": jlm.SCS(1)}, None).summary()["snr_db"], 10, atol=0.05)


def test_k_the_rows_and_gross_errors_may_vary():
    orders = iter([1, 2, 1])

    def anything(snr_db, rng):
        model = jlm.datasets.random_system(next(orders), 1, 2, random_state=rng).model(snr_db)
        return replace(model, outliers=jlm.Outliers(0.1, [0] * 3, [30] * 3)).sample(rng.integers(80, 120), rng)

    robust = paper_model("auto", max_regimes=2, outliers=True, input_model="shared")
    result = study(anything, {"robust": robust, "oracle": jlm.Clairvoyant()}, 30, 3)
    assert set(result.rows["true_n_regimes"]) == {1, 2}
    assert_array_equal(result.rows["n_regimes"], result.rows["true_n_regimes"])
    assert (result.summary()["misclassification"] < 0.03).all()
    assert (result.summary()["mse_over_crb"] < 3).all()
    with pytest.raises(ValueError, match="another shape"):
        result.summary("entry")


def test_a_resume_and_a_pickle_give_the_same_rows(tmp_path):
    path, whole = tmp_path / "study", study(batch_size=2)
    assert_same_rows(whole, study(batch_size=2, checkpoint=path))
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[:5]) + lines[5][:40])
    assert_same_rows(whole, study(batch_size=2, checkpoint=path))
    assert_same_rows(whole, pickle.loads(pickle.dumps(study(lambda *given: draw(*given)))))
    with pytest.raises(ValueError, match="other coverage"):
        study(checkpoint=path, coverage=0.9)


def test_the_coverage_is_that_of_single_fits():
    est, covered = paper_model(2, input_model="shared", random_state=0), []
    for trial in range(6):
        data = BASE.sample(20, np.random.default_rng([0, trial]))
        ends = est.fit(data.X, data.Y).confidence_intervals(data.X, data.Y, 0.5).coef
        covered.append(np.mean((ends[..., 0] < BASE.coef) & (BASE.coef < ends[..., 1])))
    rows = study(BASE, {"EM": est, "chosen": jlm.RegimeSelector(est, (1, 2)), "SCS": jlm.SCS(2)}, coverage=0.5).rows
    assert_array_equal(rows["coverage"], covered * 2 + [np.nan] * 6)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (dict.fromkeys("abc", BASE), {"n_trials": 1}, "same noise.*pass a function"),
        (lambda snr_db, rng: BASE.sample(snr_db, 0), {}, "without the generator"),
        (BASE, {"n_samples": 10}, "n_samples has no effect"),
        (lambda snr_db, rng: replace(draw(snr_db, rng), X=np.full((60, 1), np.nan)), {}, "failed.*X contains NaN"),
    ],
)
def test_studies_that_would_mislead_warn(source, options, message):
    with pytest.warns(jlm.FitWarning, match=message):
        study(source, **options)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (lambda snr_db, rng: (BASE.inputs, BASE.inputs), {}, "must be a jlm.Data"),
        (lambda snr_db, rng: replace(draw(snr_db, rng), model=BASE.model(20)), {}, "do not fit"),
        (draw, {"snr_db": None}, "Pass snr_db"),
        (BASE.model(np.inf), {}, "no noise to scale"),
        (jlm.Scenario, {}, "or a function"),
    ],
)
def test_bad_sources_are_refused(source, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        study(source, **options)
