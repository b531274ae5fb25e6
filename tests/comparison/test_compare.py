import csv
import json
import signal
import subprocess
import sys
import textwrap
import warnings
from contextlib import nullcontext

import joblib
import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import jlm
from jlm._compat import defaults_of_checkpoint
from jlm.datasets import random_system, siso_jump
from jlm.estimators import seeded_copy
from tests.helpers import paper_model, tent

LINES = siso_jump(100, dwell=25, random_state=0)
HARD = random_system(3, 2, 1, 150, random_state=0)


SOURCES = {"fixed": HARD, "drawn": lambda snr_db, rng: random_system(3, 1, 2, 60, separation=1, random_state=rng)}


def frame(result):
    return pd.DataFrame(result.rows).drop(columns="time")


def assert_same(first, second):
    pd.testing.assert_frame_equal(first.reset_index(drop=True), second.reset_index(drop=True), rtol=1e-6, atol=0)


class Rigged:
    """The truth with the regimes swapped, one slope 0.01 too high and every switch two rows late."""

    def fit(self, X, Y):
        self.coef_ = np.array([[[0.81]], [[0.7]]])
        self.labels_ = 1 - np.r_[0, 0, LINES.labels[:-2]]
        self.inputs_ = LINES.inputs + 0.1


class Fragile(Rigged):
    def fit(self, X, Y):
        if X[0, 0] > LINES.inputs[0, 0]:
            raise RuntimeError("=1+1")
        super().fit(X, Y)


class OneByOne(jlm.JumpRegression):
    def fit(self, X, Y):
        return super().fit(X, Y)


def test_the_scores_of_a_rigged_estimator():
    result = jlm.compare({"rigged": Rigged()}, LINES, 20, 3)
    row = pd.DataFrame(result.summary()).iloc[0]
    expected = {
        "mse": 5e-5,
        "mse_se": 0,
        "misclassification": 0.06,
        "switch_error": 2,
        "input_mse": 0.01,
        "n_failed": 0,
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected)
    assert row.crb == jlm.crb.clairvoyant(LINES.model(20), LINES.inputs, LINES.labels).coef_var.mean()
    assert_allclose(result.coef_errors("rigged", 20).reshape(3, 2), [[0, 0.01]] * 3, atol=1e-12)
    assert_allclose(result.summary("entry")["bias"], [0, 0.01], atol=1e-12)
    assert_allclose(result.summary("regime")["mse"], [0, 1e-4], atol=1e-12)
    blind = jlm.crb.label_blind(LINES.model(20, input_model="mixture"), 100).coef_var.mean()
    assert result.summary(label_blind=True)["blind_crb"] == pytest.approx(blind)
    assert blind > row.crb


def test_maximum_likelihood_given_the_labels_meets_the_bounds():
    scenario = random_system(2, 2, 2, 200, intercept=True, random_state=0)
    row = pd.DataFrame(
        jlm.compare({"C-ML": jlm.Clairvoyant(fit_intercept=True)}, scenario, 30, 1000, random_state=0).summary()
    ).iloc[0]
    assert 0 < 3 * row.mse_se < 0.1 * row.mse
    assert row.mse == pytest.approx(row.crb, abs=3 * row.mse_se)
    assert row.input_mse == pytest.approx(row.input_crb, rel=0.01)


def test_failures_are_rows_and_their_text_is_no_formula(tmp_path):
    with pytest.warns(jlm.FitWarning, match="failed in"):
        result = jlm.compare({"=cmd": Fragile(), "SCS": jlm.SCS(3)}, {"@a": LINES}, -5, 20, random_state=0)
    fragile, scs = result.summary()["n_failed"]
    assert (0 < fragile < 20, scs, len(result.rows["trial"])) == (True, 20, 40)
    assert set(result.rows["error"][:20]) == {"", "RuntimeError: =1+1"}
    result.to_csv(tmp_path / "rows.csv")
    with (tmp_path / "rows.csv").open(newline="") as file:
        assert list(csv.reader(file))[1][:3] == ["'=cmd", "'@a", "-5.0"]


@pytest.fixture(scope="module")
def baseline():
    return frame(jlm.compare({"EM": paper_model(3, input_model="shared")}, SOURCES, 25, 6, random_state=0))


def test_results_depend_on_neither_batch_nor_company(baseline):
    estimators = {"other": jlm.LocalKMeans(3), "EM": paper_model(3, input_model="shared")}
    rows = frame(jlm.compare(estimators, SOURCES, [30, 25], 6, random_state=0, batch_size=4))
    assert_same(rows.query("estimator == 'EM' and snr_db == 25"), baseline)
    assert_same(frame(jlm.compare({"EM": OneByOne(3, input_model="shared")}, SOURCES, 25, 6, random_state=0)), baseline)
    assert not np.allclose(
        jlm.compare({"EM": paper_model(3, input_model="shared")}, SOURCES, 25, 6, random_state=1).rows["mse"],
        baseline.mse,
    )


@pytest.mark.parametrize(
    "est",
    [
        jlm.SCS(2),
        jlm.LocalKMeans(2),
        jlm.Algebraic(2),
        paper_model(method="hard"),
        paper_model(switching="markov", outliers=True),
        paper_model(switching="input"),
        paper_model(init=jlm.LocalKMeans(2)),
        jlm.RegimeSelector(candidates=(1, 2)),
    ],
    ids=str,
)
def test_a_batch_gives_what_single_fits_give(est):
    found = jlm.compare({"batch": est}, LINES, 40, 3, random_state=0).coef_errors("batch", 40)
    for trial in range(3):
        data = LINES.sample(40, rng := np.random.default_rng([0, trial]))
        with warnings.catch_warnings(action="ignore"):
            single = seeded_copy(est, int(rng.integers(2**31))).fit(data.X, data.Y)
        assert_allclose(found[trial], single.coef_ - LINES.coef, atol=1e-6)


def test_workers(baseline):
    assert_same(
        frame(
            jlm.compare(
                {"EM": paper_model(3, input_model="shared")},
                SOURCES,
                25,
                6,
                random_state=0,
                batch_size=2,
                n_jobs=2,
            )
        ),
        baseline,
    )


class CountsThreads(jlm.SCS):
    def fit(self, X, Y):
        super().fit(X, Y).statistic_ = torch.get_num_threads()


@pytest.mark.parametrize(("n_jobs", "n_threads"), [(2, 1), (1, 3)])
def test_the_multiprocessing_backend_limits_the_threads_of_its_workers_only(request, n_jobs, n_threads):
    study = {"SCS": CountsThreads(2)}, lambda snr_db, rng: LINES.sample(snr_db, rng), 30, 10
    alone = jlm.compare(*study, random_state=0).rows
    request.addfinalizer(lambda: torch.set_num_threads(1))
    torch.set_num_threads(3)
    with joblib.parallel_config(backend="multiprocessing"):
        found = jlm.compare(*study, random_state=0, batch_size=1, n_jobs=n_jobs).rows
    assert_allclose(found["mse"], alone["mse"])
    assert (set(found["statistic"]), torch.get_num_threads()) == ({n_threads}, 3)


def test_a_dask_cluster(baseline):
    from distributed import Client, LocalCluster, get_task_stream

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 1, "threads_per_worker": 2}
    with LocalCluster(**local) as cluster, Client(cluster), get_task_stream() as tasks, joblib.parallel_config("dask"):
        result = jlm.compare(
            {"EM": paper_model(3, input_model="shared")}, SOURCES, 25, 6, random_state=0, batch_size=2, n_jobs=-1
        )
    assert tasks.data
    assert_same(frame(result), baseline)


def test_a_study_killed_midway_resumes_with_nothing_lost(tmp_path, monkeypatch):
    path, arguments = (
        tmp_path / "study",
        "{'SCS': jlm.SCS(2)}, {'fixed': design, 'drawn': design.model(20)}, 30, 20",
    )
    script = f"""
        import os, signal, sys, jlm
        solve, calls, design = jlm.SCS._solve, [], jlm.datasets.siso_jump(100, random_state=0)
        def dying(*args):
            calls.append(1)
            return os.kill(os.getpid(), signal.SIGKILL) if len(calls) == 7 else solve(*args)
        jlm.SCS._solve = dying
        jlm.compare({arguments}, batch_size=5, checkpoint=sys.argv[1])
    """
    assert (
        subprocess.run([sys.executable, "-c", textwrap.dedent(script), path], check=False).returncode == -signal.SIGKILL
    )
    with path.open("a") as file:
        file.write('{"block": {"estim')
    fitted, solve = [], jlm.SCS._solve
    monkeypatch.setattr(jlm.SCS, "_solve", lambda est, X, *rest: fitted.append(len(X)) or solve(est, X, *rest))
    design = siso_jump(100, random_state=0)
    study = {"SCS": jlm.SCS(2)}, {"fixed": design, "drawn": design.model(20)}, 30, 20
    resumed, again = (jlm.compare(*study, batch_size=7, checkpoint=path) for _ in range(2))
    assert sum(fitted) == 40 - 30
    assert frame(resumed).equals(frame(again))
    assert_same(frame(resumed), frame(jlm.compare(*study, random_state=resumed.seed)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"estimators": {"SCS": jlm.SCS(2, "squared")}}, "other estimators"),
        ({"scenario": siso_jump(100, dwell=25, random_state=1)}, "other scenarios"),
        ({"snr_db": 21}, "other snr_db"),
        ({"n_trials": 3}, "other n_trials"),
        ({"random_state": 1}, "other random_state"),
    ],
)
def test_the_checkpoint_of_another_study_is_refused_untouched(tmp_path, change, message):
    study = {"estimators": {"SCS": jlm.SCS(2)}, "scenario": LINES, "snr_db": 20, "n_trials": 2, "random_state": 0}
    jlm.compare(**study, checkpoint=tmp_path / "study")
    before = (tmp_path / "study").read_bytes()
    with pytest.raises(ValueError, match=message):
        jlm.compare(**study | change, checkpoint=tmp_path / "study")
    assert (tmp_path / "study").read_bytes() == before


def test_a_foreign_file_is_no_checkpoint(tmp_path):
    (tmp_path / "notes").write_text("my notes")
    with pytest.raises(ValueError, match="not written by jlm"):
        jlm.compare({"SCS": jlm.SCS(2)}, LINES, 20, 2, checkpoint=tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "my notes"


def test_a_version_1_checkpoint_resumes(root, tmp_path):
    stored = (root / "tests/fixtures/checkpoint-v1.jsonl").read_text()
    (tmp_path / "study").write_text(stored)
    scenario = jlm.Scenario([[[0.5]], [[1.5]]], np.arange(1.0, 21)[:, None], np.arange(20) % 2)
    estimators = {"EM": paper_model(noise=jlm.Noise(0.1, 0.1))}
    result = jlm.compare(estimators, scenario, 30, 4, random_state=0, checkpoint=tmp_path / "study")
    assert result.rows["time"][:2].tolist() == [row["time"] for row in json.loads(stored.splitlines()[1])["rows"]]
    assert not result.rows["failed"].any()


@pytest.mark.parametrize(("input_model", "resumes"), [("auto", True), ("shared", False)])
def test_a_version_2_checkpoint_resumes_with_its_own_input_model_only(root, tmp_path, input_model, resumes):
    stored = (root / "tests/fixtures/checkpoint-v2.jsonl").read_text()
    (tmp_path / "study").write_text(stored)
    scenario = jlm.Scenario([[[0.5]], [[1.5]]], np.arange(1.0, 21)[:, None], np.arange(20) % 2)
    with nullcontext() if resumes else pytest.raises(ValueError, match="other estimators"):
        estimators = {"EM": paper_model(input_model=input_model)}
        result = jlm.compare(estimators, scenario, 30, 4, random_state=0, checkpoint=tmp_path / "study")
        assert result.rows["time"][:2].tolist() == [row["time"] for row in json.loads(stored.splitlines()[1])["rows"]]


class Wrapped:
    """It makes its JumpRegression inside `fit`, where no fingerprint sees it."""

    options = ()

    def fit(self, X, Y):
        found = paper_model(fit_intercept=True, random_state=0, **dict(self.options)).fit(X, Y)
        self.coef_, self.labels_ = found.coef_, found.labels_


@pytest.mark.parametrize(
    "wrap",
    [
        lambda options: paper_model(fit_intercept=True, **options),
        lambda options: jlm.RegimeSelector(paper_model(fit_intercept=True, **options), [2]),
        lambda options: type("Wrapped", (Wrapped,), {"options": options})(),
    ],
)
def test_a_version_1_checkpoint_goes_on_with_the_default_that_began_it(tmp_path, wrap):
    study = {"scenario": tent(100), "snr_db": 20, "n_trials": 2, "random_state": 0, "batch_size": 1}
    with defaults_of_checkpoint(1):  # So that it is fingerprinted as it was then.
        whole = jlm.compare({"EM": wrap({"input_model": "shared"})}, **study, checkpoint=tmp_path / "study")
    header, block, _ = (tmp_path / "study").read_text().splitlines(keepends=True)
    (tmp_path / "study").write_text(header.replace('"version": 5', '"version": 1') + block)
    with pytest.warns(jlm.FitWarning, match='begun when input_model="shared" was the default'):
        resumed = jlm.compare({"EM": wrap({})}, **study, checkpoint=tmp_path / "study")
    assert_allclose(resumed.rows["mse"], whole.rows["mse"])
