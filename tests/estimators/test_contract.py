"""What every estimator promises: scikit-learn's checks, data frames, storage, and the refusal of bad input."""

import pickle
import re
from copy import deepcopy
from functools import partial
from inspect import getmembers, isclass, isfunction, signature

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array
from sklearn.base import BaseEstimator, clone
from sklearn.cluster import KMeans
from sklearn.exceptions import NotFittedError
from sklearn.mixture import GaussianMixture
from sklearn.utils.estimator_checks import parametrize_with_checks

import jlm

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

QUICK = {"input_model": "shared", "random_state": 0}
# Two regimes each, on the rows below.
ESTIMATORS = [
    jlm.JumpRegression(max_regimes=2, **QUICK),
    jlm.BayesianJumpRegression(2, n_draws=100, **QUICK),
    jlm.ChangePointRegression(1),
    jlm.PiecewiseRegression(noise_ratio=0),
    jlm.DynamicJumpRegression(),
    jlm.RegimeSelector(jlm.JumpRegression(**QUICK), candidates=(1, 2)),
    jlm.SCS(),
    jlm.Clairvoyant(),
    jlm.Algebraic(),
    jlm.LocalKMeans(random_state=0),
    jlm.KSubspaces(n_init=3, random_state=0),
    jlm.SparseSubspaces(random_state=0),
    jlm.SequentialRansac(n_hypotheses=30, random_state=0),
    jlm.FromClusters(GaussianMixture(2), random_state=0),
]


class ClairvoyantOfOneRegime(jlm.Clairvoyant):
    """scikit-learn's checks pass no labels."""

    def fit(self, X, Y):
        return super().fit(X, Y, np.zeros(len(np.atleast_1d(np.asarray(X)))))


# The checks' data have several inputs and one output, where A4 allows SCS one regime only.
FOR_SKLEARN = [
    jlm.JumpRegression(2, assume="paper", max_iter=3, **QUICK),  # Outputs of pure noise have no optimum.
    jlm.JumpRegression(1, max_iter=3),
    jlm.BayesianJumpRegression(1, noise_ratio=0, n_draws=100, **QUICK),
    jlm.ChangePointRegression(noise_ratio=0),
    jlm.PiecewiseRegression("auto", noise_ratio=0, max_regimes=2),
    jlm.DynamicJumpRegression(1, noise_ratio=0),
    jlm.RegimeSelector(jlm.JumpRegression(assume="paper", input_model="shared", max_iter=3), candidates=(1,)),
    jlm.SCS(1),
    ClairvoyantOfOneRegime(),
    jlm.Algebraic(1),
    jlm.LocalKMeans(1),
    jlm.KSubspaces(1, n_init=1),
    jlm.SparseSubspaces(1),
    jlm.SequentialRansac(1, n_hypotheses=10),
    jlm.FromClusters(KMeans(1)),
]

# The regime changes once in time, and with the sign of the first input, so that every estimator can find it.
RNG = np.random.default_rng(0)
LABELS = np.arange(60) // 30
X = np.column_stack([RNG.uniform(1, 3, 60) * (2 * LABELS - 1), RNG.normal(size=60)])
COEF = np.array([[[0.5, 1.0], [-1.0, 0.5]], [[1.5, -1.0], [1.0, 2.0]]])
Y = np.einsum("nij,nj->ni", COEF[LABELS], X) + RNG.normal(0, 0.01, (60, 2))
LIBRARIES = pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])


def frame(library, rows, names):
    return library.DataFrame(dict(zip(names, rows.T, strict=True)))


def fit(est, x=X, y=Y):
    return est.fit(x, y, labels=LABELS) if est.needs_labels else est.fit(x, y)


def name_of(est):
    return type(est).__name__


@pytest.fixture(scope="module", params=ESTIMATORS, ids=name_of)
def fitted(request):
    return fit(clone(request.param), frame(pl, X, "ab"), frame(pl, Y, "cd"))


def answers(est, library=pd):
    x, y = frame(library, X, "ab"), frame(library, Y, "cd")
    found = est.predict(x), est.predict_regimes(x, y), est.denoise(x, y), est.score(x, y), est.bic(x, y)
    return np.concatenate([np.ravel(own) for own in (est.coef_, est.intercept_, est.labels_, est.inputs_, *found)])


def methods_of_rows(est):
    """Every public method besides `fit` that takes inputs and outputs."""
    for name, function in getmembers(type(est), isfunction):
        parameters = signature(function).parameters
        if name[0] != "_" and name != "fit" and "".join(list(parameters)[1:3]) in ("XY", "Xy", "uy"):
            yield partial(getattr(est, name), **{key: X[:1] for key in parameters if key.endswith(("_new", "_future"))})


def not_refused(method, cases):
    """What the method did instead, for each case that it did not refuse in the expected words."""
    found = {}
    for kind, (x, y, message) in cases.items():
        try:
            method(x, y)
            found[kind] = "accepted"
        except (TypeError, ValueError) as error:
            if not re.search(message, str(error)):
                found[kind] = error
    return found


def not_refused_by_any(est, cases):
    return {own.func.__name__: found for own in methods_of_rows(est) if (found := not_refused(own, cases))}


def names_of(est):
    return list(est.feature_names_in_), est.output_names_


def test_every_public_estimator_is_listed():
    public = {own for name in jlm.__all__ if isclass(own := getattr(jlm, name)) and issubclass(own, BaseEstimator)}
    public.remove(jlm.JumpEstimator)
    assert set(map(type, ESTIMATORS)) == public
    assert {next(own for own in type(est).__mro__ if own in public) for est in FOR_SKLEARN} == public


# scikit-learn


def inapplicable(est):
    checks = {"check_sample_weight_equivalence_on_dense_data": "it fits 30 inputs to 15 rows, which is refused"}
    if est.get_params().get("n_regimes") == 2:
        checks["check_regressor_multioutput"] = "its 11 rows cannot determine two regimes of 10 inputs"
    if isinstance(est, jlm.ChangePointRegression | jlm.PiecewiseRegression):
        checks["check_regressor_multioutput"] = "its 11 rows cannot determine 10 slopes, an intercept and the noise"
    if isinstance(est, jlm.ChangePointRegression):
        checks["check_estimators_empty_data_messages"] = "a record may have no inputs"
    if isinstance(est, jlm.JumpRegression | jlm.SCS | jlm.Clairvoyant):
        checks["check_complex_data"] = "it takes complex data"
    if isinstance(est, jlm.DynamicJumpRegression):
        checks |= dict.fromkeys(["check_fit1d", "check_fit2d_predict1d"], "a signal may be a vector")
        for name in ("check_methods_sample_order_invariance", "check_methods_subset_invariance"):
            checks[name] = "the samples are in the order of time"
    return checks


@parametrize_with_checks(FOR_SKLEARN, expected_failed_checks=inapplicable)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_it_finds_the_regimes(fitted):
    assert_allclose(fitted.coef_, COEF, atol=0.05)
    assert_array_equal(fitted.labels_, LABELS)


def test_the_scorer_takes_it(fitted):
    expected = fitted.log_likelihood(X, Y, conditional=True) / 60
    assert jlm.log_likelihood_scorer(fitted, X, Y) == pytest.approx(expected)


def test_a_clone_has_the_settings_and_not_the_fit(fitted):
    twin = clone(fitted)
    assert repr(twin) == repr(fitted)
    for method in [lambda x, y: twin.predict(x), *methods_of_rows(twin)]:
        with pytest.raises(NotFittedError):
            method(X, Y)


# Data frames


@pytest.mark.filterwarnings("error:.*feature names")
def test_pandas_gives_the_fit_and_the_names_that_polars_gives(fitted):
    twin = fit(clone(fitted), frame(pd, X, "ab"), frame(pd, Y, "cd"))
    assert names_of(twin) == names_of(fitted) == (["a", "b"], ["c", "d"])
    assert_allclose(answers(twin), answers(fitted, pl), rtol=1e-6)


@LIBRARIES
def test_swapped_and_foreign_columns_are_refused(fitted, library):
    x, y = frame(library, X, "ab"), frame(library, Y, "cd")
    with pytest.raises(ValueError, match="same order"):
        fitted.predict(x[["b", "a"]])
    with pytest.raises(ValueError, match="unseen at fit time"):
        fitted.predict(frame(library, X, "az"))
    cases = {"X": (x[["b", "a"]], y, "same order"), "Y": (x, y[["d", "c"]], "order of the fit")}
    assert not_refused_by_any(fitted, cases) == {}


@LIBRARIES
def test_a_series_gives_its_name_if_it_has_one(library):
    for est in (jlm.SCS(1), jlm.DynamicJumpRegression(1)):
        assert est.fit(X, frame(library, Y, "cd")["c"]).output_names_ == ["c"]
        assert est.fit(X, library.Series(Y[:, 0])).output_names_ is None
    assert not hasattr(est.fit(library.Series(X[:, 0]), Y), "feature_names_in_")


def test_another_series_as_the_output_warns():
    y = frame(pd, Y, "cd")
    with pytest.warns(jlm.FitWarning, match=r"\['d'\], and is taken as the fit's \['c'\]"):
        jlm.SCS(1).fit(X, y["c"]).log_likelihood(X, y["d"])


def test_an_arrow_table_has_names_too():
    x, y = (pa.table(frame(pd, rows, names)) for rows, names in ((X, "ab"), (Y, "cd")))
    est = jlm.SCS(noise_ratio={"b": 2, "a": 0}).fit(x, y)
    assert_allclose(est.coef_, jlm.SCS(noise_ratio=[0, 2]).fit(X, Y).coef_)
    with pytest.raises(ValueError, match="order of the fit"):
        est.log_likelihood(x, y.select(["d", "c"]))


@pytest.mark.parametrize("est", [est for est in ESTIMATORS if est.get_params().get("noise_ratio")], ids=name_of)
def test_a_noise_ratio_may_go_by_the_columns_names(est):
    if isinstance(est, jlm.Algebraic):
        pytest.skip("It takes one ratio for all inputs.")
    named, listed = (clone(est).set_params(noise_ratio=ratio) for ratio in ({"b": 2, "a": 1}, [1, 2]))
    assert_allclose(fit(named, frame(pd, X, "ab")).coef_, fit(listed).coef_, rtol=1e-6)


def test_error_bars_and_patterns_with_swapped_names_are_refused():
    x, y, bars = frame(pd, X, "ab"), frame(pd, Y, "cd"), frame(pd, np.full((60, 4), 1e-4), "abcd")
    est = jlm.JumpRegression(1, **QUICK).fit(x, y, error_cov=bars)
    for method in est.fit, est.log_likelihood, est.standard_errors:
        with pytest.raises(ValueError, match=r"error_cov has the columns \['a', 'b', 'd', 'c'\]"):
            method(x, y, error_cov=bars[list("abdc")])
    with pytest.raises(ValueError, match=r"coef_pattern has the columns \['b', 'a'\]"):
        jlm.JumpRegression(coef_pattern=pd.DataFrame({"b": [0], "a": [-1]})).fit(x, y)


INDEXES = {
    "zoned": pd.date_range("2024-03-30", periods=80, freq="h", tz="Europe/Paris"),
    "quarters": pd.period_range("2001Q1", periods=80, freq="Q"),
    "weeks": pd.period_range("2024-01-01", periods=80, freq="W"),
    "dates": (dates := pd.Index(pd.date_range("2024-01-01", periods=80).date)),
    "text": dates.astype(str),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_a_saved_change_point_fit_places_rows_by_their_times(kind, tmp_path):
    index = INDEXES[kind]
    est = jlm.ChangePointRegression(1).fit(pd.DataFrame(X, index.delete([3, 50])[:60]), Y)
    jlm.save(est, tmp_path / "model.json")
    for own in est, jlm.load(tmp_path / "model.json"):
        for rows in [30, 31, 0], [3, 50, 79]:  # of the record, and new ones
            found = own.predict_regimes(pd.DataFrame(X[:3], index[rows]))
            assert_array_equal(found, est.labels_[np.where(np.less(rows, 31), 0, -1)])


def test_rows_with_names_keep_their_segments():
    x = pd.DataFrame(X, [f"sample {n}" for n in range(60)])
    est = jlm.ChangePointRegression(1).fit(x, Y)
    assert_array_equal(est.predict_regimes(x[40:20:-1]), est.labels_[40:20:-1])


def test_the_other_arguments_of_a_fit_may_be_polars_too():
    def found(library):
        groups = library.DataFrame({"pair": [f"g{n // 2}" for n in range(60)]})
        est = jlm.JumpRegression(noise_ratio={"b": 2, "a": 0}, shared_coef="b", **QUICK)
        given = {"labels": library.Series(LABELS), "sample_weight": library.Series(1.0 + LABELS), "groups": groups}
        return est.fit(frame(library, X, "ab"), Y, **given).coef_

    assert_allclose(found(pl), found(pd))
    days = pl.Series(np.datetime64("2024-01-01") + np.arange(60))
    assert jlm.ChangePointRegression(1).fit(X, Y, days).switch_index_.tolist() == [days[30]]


# Storage


def saved(est, path):
    jlm.save(est, path)
    return jlm.load(path)


@pytest.mark.parametrize("copy", [saved, lambda est, _: pickle.loads(pickle.dumps(est))], ids=["saved", "pickled"])
def test_a_stored_fit_has_the_same_settings_names_and_answers(fitted, copy, tmp_path):
    twin = copy(fitted, tmp_path / "model.json")
    assert (type(twin), repr(twin), names_of(twin)) == (type(fitted), repr(fitted), names_of(fitted))
    assert_allclose(answers(twin), answers(fitted), rtol=1e-12)


# Bad input


def with_cell(rows, value):
    rows = rows.astype(object if isinstance(value, str) else float)
    rows[3, 1] = value
    return rows


DAYS = np.datetime64("2024-01-01") + np.arange(60)
WIDE = np.broadcast_to(0.0, (60, 1001))
BAD = {
    "NaN": (lambda rows, names: with_cell(rows, np.nan), "contains NaN at row 3, column 1. Correct or remove it"),
    "null": (lambda rows, names: frame(pl, with_cell(rows, np.nan), names).fill_nan(None), "NaN at row 3, column 1"),
    "infinity": (lambda rows, names: with_cell(rows, -np.inf), "contains infinity at row 3, column 1"),
    "text": (lambda rows, names: with_cell(rows, "high"), "array of numbers.*'high'"),
    "polars text": (lambda rows, names: pl.DataFrame({names[0]: rows[:, 0], names[1]: "high"}), "numbers.*'high'"),
    "pandas dates": (lambda rows, names: pd.DataFrame({names[0]: rows[:, 0], "day": DAYS}), "convert column 'day'"),
    "polars dates": (lambda rows, names: pl.DataFrame({names[0]: rows[:, 0], "day": DAYS}), "convert column 'day'"),
    "polars durations": (
        lambda rows, names: pl.DataFrame({"n": LABELS, "t": LABELS.astype("m8[ms]")}),
        "convert column 't'",
    ),
    "dates in a list": (lambda rows, names: list(zip(rows[:, 0], DAYS, strict=True)), "Date and time data"),
    "nested": (lambda rows, names: pl.DataFrame({"both": rows}), "'both' of . holds Array.* a column of its own"),
    "lazy": (lambda rows, names: frame(pl, rows, names).lazy(), r"lazy frame.*\.collect\(\)"),
    "sparse": (lambda rows, names: csr_array(rows), r"is sparse.*\.toarray\(\)"),
    "ragged": (lambda rows, names: [*rows[1:].tolist(), [1.0]], "rectangular array"),
    "three axes": (lambda rows, names: rows[..., None], "must be a 2D array"),
    "scalar": (lambda rows, names: np.array(1.0), "must be a 2D array"),
    "no rows": (lambda rows, names: rows[:0], r"has 0 sample\(s\)"),
    "a row less": (lambda rows, names: rows[1:], "has 59.* one row per"),
    "too wide": (lambda rows, names: WIDE, "is 1,001, above the limit of 1,000"),
}
CASES = {f"X: {kind}": (make(X, "ab"), Y, message) for kind, (make, message) in BAD.items()}
CASES |= {f"Y: {kind}": (X, make(Y, "cd"), message) for kind, (make, message) in BAD.items()}
ONLY_OF_A_FIT = {
    "no Y": (X, None, "y is None"),
    "no outputs": (X, Y[:, :0], r"has 0 feature\(s\)"),
    "too wide together": (WIDE[:, :600], WIDE[:, :401], "is 1,001, above the limit of 1,000"),
    "too few rows": (X[29:31], Y[29:31], "Too few rows|has 60 entries for 2 rows"),
    "mixed names": (frame(pd, X, ["a", 1]), Y, "all input features have string names"),
}


def test_bad_data_are_refused_and_leave_the_fit_as_it_was(fitted):
    est = deepcopy(fitted)
    before = pickle.dumps(est)
    assert not_refused(partial(fit, est), CASES | ONLY_OF_A_FIT) == {}
    assert pickle.dumps(est) == before


def test_a_fit_refuses_the_same_data_and_other_widths(fitted):
    others = {"X: narrow": (X[:, :1], Y, "1 features.* expecting 2"), "Y: narrow": (X, Y[:, :1], "has 1 col")}
    assert not_refused_by_any(fitted, CASES | others) == {}


# Limits


LONG = np.broadcast_to(0.0, (20_001, 2))
MANY_REGIMES = {"n_regimes": 65}, X, "limit of 64"
LIMITS = {
    jlm.JumpRegression: [MANY_REGIMES, ({"n_init": 10**9}, X, "limit of 10,000")],
    jlm.BayesianJumpRegression: [MANY_REGIMES, ({"n_draws": 10**9}, X, "limit of 100,000")],
    jlm.ChangePointRegression: [({"n_changes": 2000}, np.arange(30_000.0)[:, None], "limit of 2,000")],
    jlm.PiecewiseRegression: [MANY_REGIMES, ({"n_regimes": 13, "border": "linear"}, X, "limit of 12")],
    jlm.DynamicJumpRegression: [({"n_regimes": 13}, X, "limit of 12"), ({"input_lags": [0, 300]}, X, "limit of 256")],
    jlm.RegimeSelector: [({"candidates": range(1, 10**12)}, X, "limit of 64")],
    jlm.SCS: [MANY_REGIMES, ({"affinity": "abs"}, LONG, 'limit of 20,000.*affinity="squared"')],
    jlm.Clairvoyant: [({}, WIDE[:, :999], "limit of 1,000")],
    jlm.Algebraic: [MANY_REGIMES],
    jlm.LocalKMeans: [MANY_REGIMES, ({"n_init": 10**9}, X, "limit of 10,000")],
    jlm.KSubspaces: [MANY_REGIMES, ({"n_init": 10**9}, X, "limit of 10,000")],
    jlm.SparseSubspaces: [MANY_REGIMES, ({}, LONG[:5001], "limit of 5,000")],
    jlm.SequentialRansac: [MANY_REGIMES, ({"n_hypotheses": 10**9}, X, "limit of 10,000")],
    jlm.FromClusters: [({"clusterer": KMeans(65, max_iter=1)}, RNG.normal(size=(300, 2)), "limit of 64")],
}


def test_a_size_above_a_stated_limit_is_refused_and_leaves_the_fit_as_it_was(fitted):
    """The sizes are those just above a limit, or so large that any work on them would never end."""
    for options, x, message in LIMITS[type(fitted)]:
        est = deepcopy(fitted).set_params(**options)
        before = pickle.dumps(est)
        with pytest.raises(ValueError, match=message):
            fit(est, x, np.resize(Y, (len(x), 2)))
        assert pickle.dumps(est) == before
