"""A checkpoint tells studies apart by every setting, and those of earlier formats still resume."""

import cmath
import json
import math
import random
import shutil
import threading
from collections import defaultdict, deque, namedtuple
from dataclasses import field, make_dataclass
from enum import Enum
from functools import cache, reduce
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy import stats
from scipy.spatial import KDTree, cKDTree
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.neighbors import KNeighborsRegressor
from sklearn.preprocessing import StandardScaler

import jlm
from jlm.comparison._fingerprint import fingerprint
from tests.helpers import paper_model

pytestmark = pytest.mark.filterwarnings("error::jlm.FitWarning")

SCENARIO = jlm.Scenario([[[0.5]], [[1.5]]], np.arange(1.0, 21)[:, None], np.arange(20) % 2)
Loss = Enum("Loss", ["ABSOLUTE", "SQUARED"])


class Own:
    def __init__(self, **settings):
        vars(self).update(settings)

    def fit(self, X, Y):
        self.coef_, self.labels_ = SCENARIO.coef, SCENARIO.labels
        return self


class WarmStarted(Own):
    def fit(self, X, Y):
        self.coef_ = self.coef_ / 2


class Cloned(Own, BaseEstimator):
    def __init__(self, held):
        self.held = held


class Slotted:
    __slots__ = ("unset", "weight")

    def __init__(self, weight):
        self.weight = weight


def penalty(weight):
    return lambda est, X, Y, *, weight=weight: weight * est.n_parameters_


def network(weight, depth=8):
    net = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.constant_(net.weight, weight)
    for _ in range(depth):
        net = torch.nn.Sequential(net)
    return net


def fitted(seed):
    data = SCENARIO.sample(30, seed)
    return jlm.SCS(2, random_state=0).fit(data.X, data.Y)


def with_attribute(item, name, value):
    setattr(item, name, value)
    return item


def frozen(value):
    return FrozenEstimator(StandardScaler().fit([[value]]))


def ring(value):
    first = Own(weight=value)
    return with_attribute(first, "next", Own(next=first))


SETTINGS = {
    "underscore": lambda v: Own(lambda_=v),
    "warm start": lambda v: WarmStarted(coef_=v),
    "tensor": lambda v: paper_model(init=torch.tensor([0, v])),
    "scalar with a gradient": lambda v: Own(k=torch.tensor(float(v), dtype=torch.bfloat16, requires_grad=True)),
    "strided tensor": lambda v: Own(k=torch.full((1, 3), v)[:, 1]),
    "sparse tensor": lambda v: Own(k=(v * torch.eye(2)).to_sparse()),
    "torch generator": lambda v: Own(k=torch.Generator().manual_seed(v)),
    "weights": lambda v: Own(k=network(v)),
    "layer option": lambda v: Own(k=torch.nn.Sequential(network(1), torch.nn.Dropout(v / 4))),
    "Series": lambda v: paper_model(init=pd.Series([0] * 500 + [v] + [0] * 500)),
    "index": lambda v: Own(k=pd.Series([1, 2], index=[0, v])),
    "DataFrame": lambda v: Own(k=pd.DataFrame({"a": ["p", "q"], "b": [0, v]})),
    "large integers": lambda v: Own(k=pd.DataFrame({"a": [0.5, 1.5], "b": [0, 2**60 + v]})),
    "large integers in polars": lambda v: Own(k=pl.DataFrame({"a": [0.5, 1.5], "b": [0, 2**60 + v]})),
    "column name": lambda v: Own(k=pd.DataFrame({f"a{v}": [1, 2]})),
    "timestamp": lambda v: Own(k=pd.Timestamp(2020, 1, v)),
    "keyword-only default": lambda v: jlm.RegimeSelector(criterion=penalty(v)),
    "wrapped function": lambda v: Own(k=cache(penalty(v))),
    "slots": lambda v: Own(k=Slotted(v)),
    "enum": lambda v: Own(k=Loss(v)),
    "held fit": lambda v: Own(k=fitted(v)),
    "frozen fit": lambda v: paper_model(init=FrozenEstimator(fitted(v))),
    "frozen fit in a list": lambda v: jlm.FromClusters([frozen(v)]),
    "private part of a fit": lambda v: Own(k=KNeighborsRegressor(1, algorithm="brute").fit([[0.0]], [v])),
    "compiled tree": lambda v: Own(k=cKDTree(np.arange(40.0)[:, None] * v)),
    "tree": lambda v: Own(k=KDTree(np.arange(40.0)[:, None] * v)),
    "distribution": lambda v: Own(k=stats.t(v)),
    "seeded distribution": lambda v: Own(k=with_attribute(stats.t(3), "random_state", v)),
    "Python's generator": lambda v: Own(k=random.Random(v)),
    "queue": lambda v: Own(k=deque([Own(k=v)])),
    "compiled method": lambda v: Own(k=np.full(2, v).dot),
    "compiled function": lambda v: Own(k=[np.sin, np.cos][v - 1]),
    "module": lambda v: Own(k=[np, torch][v - 1]),
    "attribute of a function": lambda v: Own(k=with_attribute(penalty(1), "scale", v)),
    "attribute of a data class": lambda v: Own(k=with_attribute(make_dataclass("Part", [])(), "scale", v)),
    "private attribute of a layer": lambda v: Own(k=torch.nn.Sequential(with_attribute(network(1, 0), "_scale", v))),
    "default of a dictionary": lambda v: Own(k=defaultdict(lambda: v)),
    "key": lambda v: Own(k={Slotted: 0, frozen(v): 1}),
    "polars column name": lambda v: Own(k=pl.DataFrame({f"a{v}": [1, 2]})),
    "order of a dictionary": lambda v: Own(k=dict([("scale", 2), ("shift", 1)][:: 3 - 2 * v])),
    "kind of a key": lambda v: Own(k={[1, "1"][v - 1]: 0}),
    "unit of dates": lambda v: Own(k=np.arange(3).astype(f"M8[{'Ds'[v - 1]}]")),
    "name of a field": lambda v: Own(k=np.zeros(3, [(f"a{v}", float)])),
    "records with text": lambda v: Own(k=pd.DataFrame({"a": [f"text {v}", f"{v}"]}).to_records()),
    "long strings": lambda v: Own(k=np.array([f"{v}" * 40] * 2, np.dtypes.StringDType())),
    "long doubles": lambda v: Own(k=np.full(3, v, np.longdouble) / 3),
    "module of a function": lambda v: Own(k=[math.sqrt, cmath.sqrt][v - 1]),
    "named tuple": lambda v: Own(k=namedtuple("Pair", ["a b", "b a"][v - 1])(1, 2)),
    "categories": lambda v: Own(k=pd.Series(pd.Categorical(["p", "q"], ["p", "q"][:: 3 - 2 * v]))),
    "polars categories": lambda v: Own(k=pl.DataFrame({"a": pl.Series(["p"], dtype=pl.Enum(["p", f"q{v}"]))})),
    "polars categorical": lambda v: Own(k=pl.Series([f"p{v}"], dtype=pl.Categorical)),
    "kind of output": lambda v: Cloned(StandardScaler().set_output(transform=["default", "pandas"][v - 1])),
    "deep nesting": lambda v: reduce(lambda inner, _: Own(k=inner), range(20), v),
    "ring": ring,
}


@pytest.mark.parametrize("kind", SETTINGS)
def test_a_fingerprint_follows_the_setting_and_nothing_else(kind):
    first, again, other = (fingerprint({"e": SETTINGS[kind](value)}) for value in (1, 1, 2))
    assert first == again != other


def test_the_order_of_a_studys_estimators_is_no_setting(tmp_path):
    first, again = (
        jlm.compare(dict.fromkeys(names, Own()), SCENARIO, 30, 2, checkpoint=tmp_path / "study")
        for names in ("ab", "ba")
    )
    assert sorted(first.rows["time"]) == sorted(again.rows["time"])


def test_results_and_caches_are_no_settings():
    assert fingerprint(Own(lambda_=1).fit(None, None)) == fingerprint(Own(lambda_=1))
    assert fingerprint(fitted(0)) == fingerprint(jlm.SCS(2, random_state=0))
    before = fingerprint(path := Path("a", "b"))
    hash(path)
    assert fingerprint(path) == before


@pytest.mark.parametrize("version", [2, 3, 4])
def test_later_options_count_only_when_they_are_set(version):
    class SCS(jlm.SCS):
        def __init__(self, n_regimes=2, later="auto"):
            super().__init__(n_regimes)
            self.later = later

    SCS.__qualname__ = "SCS"
    old, new = make_dataclass("Part", ["a"]), make_dataclass("Part", ["a", ("later", object, field(default=None))])
    for values in [(old(1), new(1), new(1, 0)), (jlm.SCS(3), SCS(3), SCS(3, "on"))]:
        before, unset, chosen = (fingerprint(value, version) for value in values)
        assert before == unset != chosen


def study(path, weight):
    own = Own(lambda_=weight, start=torch.tensor([1.0, 2.0]), groups=pd.Series([0, 1]), net=network(1, depth=0))
    estimators = {"EM": paper_model(), "own": own}
    return jlm.compare(estimators, SCENARIO, 30, 4, random_state=0, batch_size=2, checkpoint=path)


@pytest.mark.parametrize("version", [3, 4, 5])
def test_a_stored_checkpoint_resumes_with_its_own_settings_only(root, tmp_path, version):
    """Never write the fixtures again."""
    path = Path(shutil.copy(root / f"tests/fixtures/checkpoint-v{version}.jsonl", tmp_path))
    stored = json.loads(path.read_text().splitlines()[1])["rows"]
    with pytest.raises(ValueError, match="other estimators"):
        study(path, 2)
    assert study(path, 1).rows["time"][:2].tolist() == [row["time"] for row in stored]


def test_a_version_2_checkpoint_resumes_and_names_what_it_cannot_check(root, tmp_path):
    """Never write the fixture again."""
    path = Path(shutil.copy(root / "tests/fixtures/checkpoint-v2-unseen.jsonl", tmp_path))
    stored = json.loads(path.read_text().splitlines()[1])["rows"]
    estimators = {"EM": paper_model(), "own": Own(lambda_=1, start=torch.tensor([1.0, 2.0]))}
    with pytest.warns(jlm.FitWarning, match="does not record every setting of 'own':"):
        result = jlm.compare(estimators, SCENARIO, 30, 4, random_state=0, checkpoint=path)
    assert result.rows["time"][:2].tolist() == [row["time"] for row in stored]


def small_study(path, **settings):
    return jlm.compare({"own": Own(**settings)}, SCENARIO, 30, 2, random_state=0, checkpoint=path)


def test_the_global_generators_are_no_settings(tmp_path):
    noise = stats.t(3)
    settings = {"noise": noise, "draw": random.random, "generator": torch.default_generator}
    before = fingerprint(Own(**settings))
    first = small_study(tmp_path / "study", noise=noise)
    noise.rvs(), noise.ppf(0.3), noise.entropy(), random.random(), torch.rand(1)
    assert fingerprint(Own(**settings)) == before
    assert small_study(tmp_path / "study", noise=noise).rows["time"].tolist() == first.rows["time"].tolist()


@pytest.mark.parametrize(
    ("hidden", "kind"),
    [
        ((n for n in range(3)), "a generator"),
        (memoryview(b"12"), "a memoryview"),
        (np.frompyfunc(abs, 1, 1), "a ufunc"),
        (reduce(lambda inner, _: [inner], range(2000), 0), "objects nested hundreds deep"),
    ],
    ids=["generator", "memoryview", "ufunc", "nested"],
)
def test_a_study_with_state_that_cannot_be_read_is_refused_before_it_begins(tmp_path, hidden, kind):
    with pytest.raises(ValueError, match=f"'own' holds {kind}, .* leave out checkpoint"):
        small_study(tmp_path / "study", read=lambda: hidden)
    with pytest.raises(ValueError, match=f"the scenario holds {kind}"):
        jlm.compare({"own": Own()}, lambda snr_db, rng: hidden, 30, checkpoint=tmp_path / "study")
    assert not list(tmp_path.iterdir())
    assert not small_study(None, read=lambda: hidden).rows["failed"].any()


def test_plain_settings_are_described_as_in_version_3():
    """Its checkpoints then resume without a warning."""
    own = Own(path=Path("a"), lock=threading.Lock(), loss=Loss(1), device=torch.device("cpu"), gain=1j, f=np.sin)
    model = jlm.datasets.chessboard(20, random_state=0).model(20)
    for value in (own, SCENARIO, model, jlm.RegimeSelector(paper_model(init=model), range(1, 3))):
        assert fingerprint({"e": value}) == fingerprint({"e": value}, 3)


def test_a_version_3_checkpoint_resumes_and_names_what_it_cannot_check(tmp_path):
    estimators, path = {"own": Own(), "frozen": Cloned(frozen(1))}, tmp_path / "study"
    first = jlm.compare(estimators, SCENARIO, 30, 2, checkpoint=path)
    header, *blocks = path.read_text().splitlines(keepends=True)
    earlier = json.loads(header) | {"version": 3}
    earlier["study"]["estimators"] = fingerprint(estimators, 3)
    path.write_text("".join([json.dumps(earlier), "\n", *blocks]))
    with pytest.warns(jlm.FitWarning, match="every setting of 'frozen': frozen fits"):
        resumed = jlm.compare(estimators, SCENARIO, 30, 2, checkpoint=path)
    assert resumed.rows["time"].tolist() == first.rows["time"].tolist()


def test_a_folder_is_no_checkpoint(tmp_path):
    with pytest.raises(ValueError, match="ordinary file"):
        study(tmp_path, 1)
