import json
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jlm
from jlm.cli import main
from jlm.cli._arguments import parser
from jlm.cli._commands import as_flags
from tests.helpers import paper_model, paper_posterior

DATA = jlm.datasets.random_system(2, 2, 1, 120, intercept=True, dwell=20, random_state=0).sample(30, 0)
TABLE = pd.DataFrame(np.hstack([DATA.X, DATA.Y]), columns=["a", "b", "=c"]).assign(run=np.arange(120) // 60, one=1)
TABLE = TABLE.assign(
    bar=0.02, rho=0.5, name=np.array(["low", "high"])[DATA.labels], subject=[f"s{n // 20}" for n in range(120)]
)
BARS = np.tile(0.02**2 * np.array([[1, 0, 0.5], [0, 0, 0], [0.5, 0, 1]]), (120, 1, 1))
FIT = ["fit", "data.csv", "--inputs", "a,b", "--outputs", "=c", "--intercept"]
PAPER = [*FIT, "--regimes", "2", "--assume", "paper"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("data.csv", index=False)

    def call(*arguments):
        try:
            status = main(arguments)
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


@pytest.mark.parametrize(
    ("flags", "options", "given"),
    [
        ([], {}, {}),
        (["--regimes", "auto", "--max-regimes", "3"], {"n_regimes": "auto", "max_regimes": 3}, {}),
        (
            ["--noise", "per-regime", "--noise-ratio", "0", "--outliers"],
            {"noise": "per_regime", "noise_ratio": 0, "outliers": True},
            {},
        ),
        (["--switching", "markov", "--sequence", "run"], {"switching": "markov"}, {"lengths": [60, 60]}),
        (
            ["--noise", "full", "--tails", "student", "--noise-ratio", "1,0"],
            {"noise": "full", "tails": "student", "noise_ratio": [1, 0]},
            {},
        ),
        (["--errors", "bar,none,bar", "--error-correlations", "none,rho,none"], {}, {"error_cov": BARS}),
        (["--noise-power", "0.2", "--noise-ratio", "0"], {"noise_power": 0.2, "noise_ratio": 0}, {}),
        (["--groups", "subject"], {}, {"groups": TABLE.subject}),
        (["--switching", "markov", "--sequence", "subject"], {"switching": "markov"}, {"lengths": [20] * 6}),
        (["--switching", "markov", "--initial", "estimate"], {"switching": "markov", "initial": "estimate"}, {}),
        (["--weights", "run"], {}, {"sample_weight": TABLE.run}),
    ],
)
def test_json_is_the_librarys_answer(run, flags, options, given):
    if flags:  # The search for a mixture of inputs takes most of the time, and once is enough.
        flags, options = [*flags, "--input-model", "shared"], options | {"input_model": "shared"}
    status, out, err = run(*PAPER, *flags, "--seed", "3", "--json")
    fit, found = (
        paper_model(fit_intercept=True, random_state=3, **options).fit(DATA.X, DATA.Y, **given),
        json.loads(out),
    )
    assert (status, err, found["n_regimes"], found["inputs"]) == (0, "", 2, ["a", "b"])
    assert_allclose(found["coef"], fit.coef_)
    assert_allclose(found["intercept"], fit.intercept_)
    assert found.get("noise_power") == options.get("noise_power")
    assert found["log_likelihood"] == pytest.approx(fit.log_likelihood(DATA.X, DATA.Y, **given))
    errors = fit.standard_errors(DATA.X, DATA.Y, **given)
    assert_allclose(found["coef_se"], errors.coef, rtol=1e-5)
    assert_allclose(found["intercept_se"], errors.intercept, rtol=1e-5)


@pytest.mark.parametrize(
    "flags", [["--regimes", "1", "--assume", "paper"], ["--changes", "0"], ["--border", "threshold", "--regimes", "1"]]
)
def test_the_standard_errors_of_one_line_are_those_of_least_squares(run, flags):
    found = json.loads(run(*FIT, "--inputs", "a", "--noise-ratio", "0", *flags, "--json")[1])
    line = stats.linregress(TABLE.a, TABLE["=c"])
    errors = [found["coef_se"][0][0][0], found["intercept_se"][0][0]]
    assert errors == pytest.approx([line.stderr, line.intercept_stderr], rel=0.02)


def test_without_flags_the_form_and_k_are_chosen_and_reported(run):
    status, out, err = run(*FIT[:-1], "--max-regimes", "3", "--no-outliers", "--json")
    found = json.loads(out)
    assert (status, err, found["n_regimes"], found["chosen"]["fit_intercept"]) == (0, "", 2, True)
    assert "outliers" not in found["chosen"]
    assert [row["n_regimes"] for row in found["selection"] if row["selected"]] == [2]
    assert "Stating --noise-ratio narrows" in run(*FIT, "--regimes", "2")[1]
    assert "contradict" in run(*FIT, "--no-intercept")[2]


def test_hard_labels_have_no_standard_errors(run):
    found = json.loads(run(*PAPER, "--method", "hard", "--json")[1])
    assert (found["coef_se"], found["intercept_se"]) == (None, None)


def test_a_fit_too_large_for_standard_errors_is_still_printed(run, monkeypatch):
    monkeypatch.setattr("jlm.uncertainty._information.MAX_INFORMATION_PARAMETERS", 2)
    status, out, err = run(*PAPER, "--regimes", "1", "--input-model", "shared", "--json")
    assert (status, json.loads(out)["coef_se"]) == (0, None)
    assert "The JSON has no standard errors" in err


def test_the_refusal_of_a_code_gives_flags_that_read_it(run):
    coded = TABLE.astype(object)
    coded.loc[3, "a"], coded.loc[5, "b"], coded.loc[7, "=c"] = "***", "--", -999
    coded.to_csv("data.csv", index=False)
    flags = shlex.split(run(*PAPER)[2].partition("pass ")[2])
    codes = ["--missing-code=--", "--missing-code", "-999"]
    fitted = json.loads(run(*PAPER, *flags, *codes, "--input-model", "shared", "--save", "m.json", "--json")[1])
    rows = np.hstack([DATA.X, DATA.Y])
    rows[[3, 5, 7], [0, 1, 2]] = np.nan
    expected = pytest.approx(jlm.load("m.json").model_.log_likelihood(rows[:, :2], rows[:, 2:]))
    applied = [json.loads(run("apply", "m.json", "data.csv", *own, "--json")[1]) for own in ([*flags, *codes], [])]
    assert [own["log_likelihood"] for own in (fitted, *applied)] == [expected] * 3


def test_apply_reads_no_code_of_the_fit_as_data_unless_others_are_named(run):
    run(*PAPER, "--missing-code", "-999", "--input-model", "shared", "--save", "m.json")
    TABLE.assign(a=TABLE.a.mask(TABLE.index == 3, -999)).to_csv("data.csv", index=False)
    status, _, err = run("apply", "m.json", "data.csv")
    assert status != 0
    assert "row 5, column 'a'" in err
    assert run("apply", "m.json", "data.csv", "--missing-code", "")[0] == 0


def test_constraints_and_named_labels(run):
    found = json.loads(
        run(*PAPER, "--shared-coef", "b", "--coef-pattern", "[-1,-1,0]", "--labels", "name", "--json")[1]
    )
    fit = paper_model(fit_intercept=True, shared_coef=1, coef_pattern=[-1, -1, 0], random_state=0)
    assert_allclose(found["coef"], fit.fit(DATA.X, DATA.Y, labels=1 - DATA.labels).coef_)
    assert (found["regime_names"], found["intercept"]) == (["high", "low"], [[0], [0]])


def test_no_inputs_from_fit_to_apply(run):
    status, out, _ = run(
        "fit", "data.csv", "--outputs", "=c", *PAPER[-4:], "--save", "m.json", "--plot", "m.png", "--json"
    )
    fit = paper_model(random_state=0).fit(None, DATA.Y)
    assert_allclose(json.loads(out)["intercept"], fit.intercept_)
    assert (status, json.loads(run("apply", "m.json", "data.csv", "--json")[1])["labels"]) == (0, fit.labels_.tolist())


def test_a_model_with_error_bars_is_not_applied_without_them(run):
    assert run(*PAPER, "--errors", "bar,bar,bar", "--save", "m.json", "--rows", "m.csv", "--plot", "m.png")[0] == 0
    status, _, err = run("apply", "m.json", "data.csv")
    assert (status, "Pass --errors" in err) == (1, True)
    assert "needs 3 entries" in run("apply", "m.json", "data.csv", "--errors", "bar")[2]
    assert run("apply", "m.json", "data.csv", "--errors", "bar,bar,bar", "--no-outputs")[0] == 0


def test_fit_save_and_apply(run, tmp_path):
    status, out, err = run(*PAPER, "--save", "model.json", "--rows", "fit.csv", "--plot", "fit.png")
    assert (status, err) == (0, "")
    assert ["=c", "b"] in [line.split()[:2] for line in out.splitlines()]
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")

    TABLE.iloc[:, ::-1].rename(columns=str.upper).to_csv(
        "new.csv", sep=";", decimal=",", index=False, encoding="utf-16"
    )
    status, out, err = run("apply", "model.json", "new.csv", "--rows", "new_rows.csv", "--json")
    rows = pd.read_csv("new_rows.csv")
    assert (status, err) == (0, "")
    assert_array_equal(json.loads(out)["labels"], jlm.load("model.json").labels_)
    assert rows.equals(pd.read_csv("fit.csv"))
    assert (rows.columns[-1], rows.row[0]) == ("'=c_denoised", 2)
    assert run("apply", "model.json", "new.csv", "--no-outputs", "--plot", "new.svg")[::2] == (0, "")


def test_a_matrix_in_an_npz_file_round_trips(run):
    np.savez("data.npz", X=DATA.X, y=DATA.Y[:, 0])
    fitted = run("fit", "data.npz", "--inputs", "X", "--outputs", "y", "--intercept", "--save", "model.json", "--json")
    applied = run("apply", "model.json", "data.npz", "--json")
    assert json.loads(applied[1])["log_likelihood"] == json.loads(fitted[1])["log_likelihood"]


def test_advice_is_given_in_flags(run):
    TABLE.assign(**{"=c": TABLE["=c"] + 5}).to_csv("data.csv", index=False)
    status, _, err = run(*[own for own in PAPER if own != "--intercept"])
    assert status == 0
    assert " --intercept" in err


@pytest.mark.parametrize(
    ("ratio", "flag"),
    [("0", "0"), ('"auto"', "auto"), ('[0, "auto"]', "0,auto"), ("{'a}': 1, 'b: 2': 'auto'}", "1,auto")],
)
def test_an_advised_noise_ratio_can_be_typed(ratio, flag):
    assert as_flags(f"Use noise_ratio={ratio}, or give") == f"Use --noise-ratio {flag}, or give"
    assert parser().parse_args([*FIT, "--noise-ratio", flag]).noise_ratio is not None


def test_the_diagnosis_is_printed_drawn_and_recorded(run, tmp_path):
    TABLE.assign(**{"=c": TABLE["=c"] + 0.5 * TABLE.a**2}).to_csv("data.csv", index=False)
    status, out, err = run(*PAPER, "--diagnosis", "residuals.png")
    assert status == 0
    assert "show curvature" in err
    assert "For curvature, use powers or logarithms of the inputs" in out
    assert (tmp_path / "residuals.png").stat().st_size > 10_000
    checks = {row["check"]: row["verdict"] for row in json.loads(run(*PAPER, "--json")[1])["diagnosis"]}
    assert checks["curvature"] == "gross"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv", *FIT[2:]], "absent.csv"),
        ([*FIT, "--inputs", "z"], "'z'"),
        ([*FIT, "--inputs", "a,one"], "Column 'one' is constant"),
        ([*FIT, "--outputs", "a"], "twice"),
        ([*FIT, "--gate", "linear"], "no effect"),
        ([*FIT, "--regimes", "many"], "whole number"),
        ([*FIT, "--regimes", "1000"], "limit of 64"),
        ([*FIT, "--noise-ratio", "-1"], "--noise-ratio must be"),
        ([*FIT, "--rows", "data.csv"], "would overwrite"),
        ([*FIT, "--save", "nowhere/model.json"], "folder that exists"),
        ([*FIT, "--plot", "plot.doc"], "must end in"),
        (["apply", "data.csv", "data.csv"], "not a jlm model"),
        ([], "required"),
    ],
)
def test_errors_are_one_line(run, tmp_path, arguments, message):
    status, out, err = run(*arguments)
    assert status != 0
    assert (out, err.count("\n")) == ("", 1)
    assert message in err
    assert pd.read_csv(tmp_path / "data.csv").shape == TABLE.shape


def test_help_loads_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jlm", "fit", "--help"], capture_output=True, text=True, check=True
    )
    assert "--noise-ratio" in done.stdout
    assert not {"torch", "numpy", "matplotlib"} & {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


def test_the_posterior(run):
    flags = ["--posterior", "--regimes", "auto", "--max-regimes", "2", "--gap-scale", "3", "--n-draws", "100"]
    status, out, _ = run(*PAPER, *flags, "--json", "--save", "m.json", "--plot", "p.png", "--rows", "r.csv")
    est = paper_posterior(
        "auto", max_regimes=2, fit_intercept=True, prior=jlm.Prior(gap_scale=3), n_draws=100, random_state=0
    )
    with pytest.warns(jlm.FitWarning, match="largest tried"):
        est.fit(DATA.X, DATA.Y)
    record = json.loads(out)
    assert (status, record["plausible_n_regimes"]) == (0, [2])
    assert_allclose([row["log_evidence"] for row in record["selection"]], est.selection_["log_evidence"], atol=0.2)
    assert_allclose(record["coef_intervals"], est.confidence_intervals().coef, atol=0.01)
    assert_allclose(record["coef_se"], np.diff(record["coef_intervals"])[..., 0] / 3.92, rtol=0.3)
    assert_allclose(pd.read_csv("r.csv")[["a_denoised", "b_denoised"]], est.inputs_, atol=0.01)
    assert "95% credible" in run(*PAPER, "--posterior", "--n-draws", "100")[1]
    assert run("apply", "m.json", "data.csv")[0] == 0


@pytest.mark.parametrize(
    "flags",
    [
        ["--gap-scale", "3"],
        ["--time", "run"],
        ["--changes", "1", "--groups", "run"],
        ["--changes", "1", "--tails", "student"],
        ["--posterior", "--method", "hard"],
        ["--posterior", "--diagnosis", "d.png"],
    ],
)
def test_a_flag_of_another_estimator_is_refused(run, flags):
    status, _, error = run(*FIT, *flags)
    assert status == 1
    assert f"{flags[-2]} has no effect" in error


def test_change_points_with_dates(run):
    TABLE.assign(day=pd.date_range("2024-01-01", periods=120).strftime("%Y-%m-%d")).to_csv("data.csv", index=False)
    flags = ["--changes", "auto", "--time", "day"]
    status, out, _ = run(*FIT, *flags, "--json", "--save", "m.json", "--plot", "p.png", "--rows", "r.csv")
    epochs = json.loads(out)["epochs"]
    assert (status, [own["position"] for own in epochs]) == (0, pytest.approx([20, 40, 60, 80, 100], abs=1))
    assert epochs[0]["time"] == "2024-01-21"
    assert "2024-02-10" in run(*FIT, *flags, "--regimes", "2")[1]
    pd.read_csv("data.csv")[35:45].to_csv("part.csv", index=False)
    assert json.loads(run("apply", "m.json", "part.csv", "--time", "day", "--json")[1])["labels"] == [1] * 5 + [2] * 5
    assert "--time repeats 0 at row 3" in run(*FIT, "--changes", "1", "--time", "run")[2].replace("0.0", "0")
    assert "column 'name' is no date" in run(*FIT, "--changes", "1", "--time", "name")[2]
