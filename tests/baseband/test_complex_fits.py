"""Complex data and alphabets, as their users meet them."""

import json
import pickle
import warnings
from dataclasses import replace

import h5py
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import jlm
from jlm.cli import main
from tests.baseband.channels import GAINS, QAM16, QPSK, drawn, normal, two_gains
from tests.helpers import paper_model, paper_posterior

SCENARIO = two_gains()
DATA = SCENARIO.sample(25, 0)
X, Y = DATA.X, DATA.Y


def fit(X=X, Y=Y, given=None, **options):
    return paper_model(**{"input_model": "shared", "random_state": 0} | options).fit(X, Y, **given or {})


@pytest.fixture(scope="module")
def est():
    return fit()


@pytest.mark.parametrize(
    "options",
    [
        {"input_model": "auto"},
        {"n_regimes": "auto", "max_regimes": 3},
        {"fit_intercept": True, "shared_coef": "intercept"},
        {"noise": "per_regime"},
        {"noise": DATA.model.noise},
        {"tails": "student", "outliers": True},
        {"switching": "markov", "input_model": jlm.Alphabet(QPSK)},
        {"method": "hard"},
        {"input_model": jlm.GaussianInputs([0], [[1]])},
        {"init": DATA.model},
        {"noise": "none", "given": {"error_cov": np.full((400, 2), DATA.model.noise.input_var)}},
        {"X": np.where(np.arange(400)[:, None] % 9, X, np.nan), "missing": "marginalize"},
        {"X": DATA.inputs, "noise_ratio": 0},
    ],
    ids=lambda options: "-".join(options),
)
def test_the_options_serve_complex_data(options, tmp_path):
    est, x, given = fit(**options), options.get("X", X), options.get("given", {})
    assert_allclose(est.coef_, GAINS, atol=0.025)
    seen = np.isfinite(x[:, 0])
    assert np.mean(est.labels_ == DATA.labels, where=seen) > 0.99
    assert np.mean(np.abs(est.inputs_ - DATA.inputs)[seen] ** 2) < DATA.model.noise.input_var
    if est.method == "em":
        assert (np.abs(est.coef_ - GAINS) < 4 * est.standard_errors(x, Y, **given).coef).all()
    jlm.save(est, tmp_path / "model")
    for copy in (jlm.load(tmp_path / "model"), pickle.loads(pickle.dumps(est))):
        assert copy.model_ == est.model_
        assert_array_equal(copy.denoise(x, Y, **given), est.denoise(x, Y, **given))


def test_the_summary_has_complex_estimates(est):
    text = est.summary(X, Y)
    assert text.count(f"{est.coef_[0, 0, 0]:.6g}") == 2  # also beside the ends of the noise ratio
    assert "circular noise" in text


def test_a_study_meets_the_bound_and_resumes(tmp_path):
    estimators = {"SCS": jlm.SCS(2), "ML": paper_model(2, input_model="shared")}
    result, again = (
        jlm.compare(estimators, SCENARIO, 25, 200, random_state=0, checkpoint=tmp_path / "c") for _ in "12"
    )
    summary = result.summary()
    assert_allclose(summary["mse_over_crb"], 1, atol=0.15)
    assert_allclose(summary["input_mse"] / summary["input_crb"], 1, atol=0.05)
    assert_allclose(np.mean(np.abs(again.coef_errors("ML", 25)) ** 2), summary["mse"][1])
    assert_array_equal(result.summary("entry")["true"][:2], GAINS.ravel())
    assert "modulus" in result.plot("bias", regime=0, entry=(0, 0)).get_ylabel()


def test_the_real_form_of_those_symbols_has_rival_optima():
    with pytest.warns(jlm.FitWarning, match="different optimum"):
        fit(X.view(float), Y.view(float), input_model="auto")


@settings(max_examples=5)
@given(st.integers(0, 1000), st.floats(0, 6))
def test_a_turn_of_the_phases_turns_the_fit(seed, angle):
    data, turn = drawn(seed, intercept=True).sample(20, seed), np.exp(1j * angle)
    plain, turned = (fit(data.X * t, data.Y * t, fit_intercept=True, noise="per_channel") for t in (1, turn))
    assert_allclose(turned.coef_, plain.coef_, atol=1e-3)
    assert_allclose(turned.intercept_, plain.intercept_ * turn, atol=1e-3)


def test_each_channel_has_one_circular_variance():
    scenario = drawn(0, (2, 3, 1), 3000)
    data = jlm.JumpLinearModel(scenario.coef, jlm.Noise(0.04, [0.01, 0.02, 0.08])).sample(3000, 0)
    est = fit(data.X, data.Y, noise="per_channel")
    assert_allclose(np.r_[est.model_.noise.input_var, est.model_.noise.output_var], [0.04, 0.01, 0.02, 0.08], rtol=0.2)
    assert est.n_parameters_ == 12 + 4 + 5 + 1


def test_an_unknown_channel_costs_few_symbols():
    data = drawn(0, n_rows=1000, symbols=QAM16).sample(12, 0)
    est = fit(data.X, data.Y, input_model=jlm.Alphabet(QAM16))
    known = replace(data.model, input_model=jlm.Alphabet(QAM16)).predict_symbols(data.X, data.Y)
    assert 0 < np.mean(est.inputs_ != data.inputs) < 1.2 * np.mean(known != data.inputs)
    assert_array_equal(est.predict_symbols(data.X, data.Y), est.inputs_)


def test_a_real_alphabet():
    alphabet = jlm.Alphabet([-3, -1, 1, 3])
    model = jlm.JumpLinearModel([[[0.5, 1]], [[1, -1]]], jlm.Noise(0.1, 0.1), input_model=alphabet)
    data = model.sample(500, 0)
    est = fit(data.X, data.Y, input_model=alphabet)
    assert est.model_.input_model == model.input_model
    assert_allclose(est.coef_, model.coef, atol=0.03)
    assert np.mean(est.inputs_ == data.inputs) > 0.99


def test_tensors_frames_and_real_inputs_are_taken(est):
    assert_allclose(fit(torch.tensor(X).cfloat(), torch.tensor(Y.conj()).conj()).coef_, est.coef_, atol=1e-5)
    named = fit(pd.DataFrame({"sent": X[:, 0]}), pd.Series(Y[:, 0], name="received"))
    assert_allclose(named.predict(pd.DataFrame({"sent": [1]})), est.predict([[1 + 0j]])[:, 0])
    assert_allclose(est.score(X, Y), 1 - np.mean(np.abs(Y - est.predict(X)) ** 2) / np.var(Y))
    pilots = two_gains([-1, 1]).sample(25, 0)
    assert_allclose(fit(pilots.inputs.real, pilots.Y, noise_ratio=0).coef_, GAINS, atol=0.025)


def said(*data, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit(*data, **options)
    return " ".join(str(own.message) for own in caught)


def test_what_is_not_circular_or_not_in_the_alphabet_warns():
    pilots = two_gains([-1, 1]).sample(25, 0)
    assert not said(pilots.X, pilots.Y)
    assert "Column 0 of X is real" in said(pilots.X.real, pilots.Y)
    assert "lagged" not in said(X.real + 0j, Y.real)
    assert "conjugate terms" in said(X, Y + 0.05 * DATA.inputs.conj())
    assert "not circular" in said(X, Y + 0.1 * np.exp(0.8j) * np.random.default_rng(1).normal(size=Y.shape))
    assert "another Alphabet" in said(input_model=jlm.Alphabet(1.05 * QPSK))
    assert "another Alphabet" in said(input_model=jlm.Alphabet([1, 1j, -1, -1j]))
    finer = drawn(0, (1, 2, 1), symbols=QAM16).sample(25, 0)  # Its quadrants' means leave Θ as it is.
    assert "off the alphabet" in said(finer.X, finer.Y, n_regimes=1, input_model=jlm.Alphabet(0.8**0.5 * QPSK))


def test_an_input_that_is_only_noise_has_no_slope():
    x = np.hstack([X, 0.055 * normal(np.random.default_rng(1), 400, 1)])
    assert "not determined" in said(x, Y, {"labels": DATA.labels})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda est: jlm.Algebraic().fit(X, Y), "Complex data not supported"),
        (lambda est: paper_posterior().fit(X, Y), "Complex data not supported"),
        (lambda est: jlm.DynamicJumpRegression().fit(X, Y), "Complex data not supported"),
        (lambda est: jlm.select_n_regimes(est, X, Y), "Complex data not supported"),
        (lambda est: jlm.JumpLinearModel([[[1]]], jlm.Noise(1, 1)).denoise(X, Y), "Complex data not supported"),
        (lambda est: fit(X.real, Y.real, init=est.model_), "Complex data not supported"),
        (lambda est: fit(noise="full"), "does not support complex"),
        (lambda est: est.forecast(X, Y, [[1]]), "Complex models are not supported"),
        (lambda est: jlm.crb.label_blind(est.model_, 10), "Complex models are not supported"),
        (lambda est: jlm.crb.detection(SCENARIO, 10), "Complex models are not supported"),
        (lambda est: jlm.crb.breakdown_snr(SCENARIO), "Complex models are not supported"),
        (lambda est: jlm.crb.switch_times(SCENARIO, 10), "Complex models are not supported"),
        (lambda est: jlm.plot.regimes(est, X, Y), "does not support complex"),
        (lambda est: fit(np.hstack([X, X + 1, 2j * X])[:, ::2]), r"Columns \[0, 1\] of X are collinear"),
        (lambda est: fit(np.hstack([X, 0 * X + 1j]), fit_intercept=True), "Column 1 of X is constant"),
        (lambda est: jlm.SCS(3).fit(X, Y), r"3 \* 1 > 2"),
        (lambda est: est.predict_symbols(X, Y), "jlm.Alphabet"),
        (lambda est: fit(X.real, Y.real, input_model=jlm.Alphabet(QPSK)), "input_model is complex"),
        (lambda est: fit(input_model=jlm.Alphabet(QPSK), noise_ratio=0), "exact or constant"),
        (lambda est: fit(input_model=jlm.Alphabet([[1, 1], [1, -1]])), "does not fit"),
        (lambda est: fit(np.tile(X, 4), input_model=jlm.Alphabet(QAM16)), "65,536, above the limit"),
        (lambda est: jlm.Alphabet([1, 1, 2]), "all different"),
        (lambda est: jlm.Alphabet([1, 2], [1, 0]), "positive probability"),
    ],
)
def test_what_is_not_supported_says_so(est, call, message):
    with pytest.raises(ValueError, match=message):
        call(est)


def write_mat73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = array.view([("real", float), ("imag", float)]).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize("kind", ["npz", "npy", "mat", "v73"])
def test_the_command_reads_complex_arrays(kind, est, tmp_path, capsys):
    path, arrays = tmp_path / f"data.{kind}", {"x": X, "y": Y}
    writers = {
        "npz": lambda: np.savez(path, **arrays),
        "npy": lambda: np.save(path, np.hstack([X, Y])),
        "mat": lambda: savemat(path, arrays),
        "v73": lambda: write_mat73(path, arrays),
    }
    writers[kind]()
    (x, y), model, rows = "12" if kind == "npy" else "xy", tmp_path / "model", tmp_path / "rows.csv"
    flags = ["--inputs", x, "--outputs", y, "--input-model", "shared"]
    assert main(["fit", str(path), *flags, "--json", "--save", str(model)]) == 0
    coef = json.loads(capsys.readouterr().out)["coef"]
    assert_allclose(np.array(coef["real"]) + 1j * np.array(coef["imag"]), est.coef_, atol=1e-6)
    assert main(["apply", str(model), str(path), "--rows", str(rows), "--plot", str(tmp_path / "p.png")]) == 0
    table = pd.read_csv(rows)
    assert_allclose(table[f"{x}_denoised_real"] + 1j * table[f"{x}_denoised_imag"], est.inputs_[:, 0], atol=1e-6)
    assert main(["fit", str(path), *flags[:4], "--weights", x]) == 1
    assert "complex" in capsys.readouterr().err
