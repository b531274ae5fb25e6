"""A checkpoint tells studies apart by every setting, and those of earlier formats still resume."""

import json
import shutil
from dataclasses import field, make_dataclass
from enum import Enum
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import jlm
from jlm.comparison._fingerprint import fingerprint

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


SETTINGS = {
    "underscore": lambda v: Own(lambda_=v),
    "warm start": lambda v: WarmStarted(coef_=v),
    "tensor": lambda v: jlm.JumpRegression(init=torch.tensor([0, v])),
    "scalar with a gradient": lambda v: Own(k=torch.tensor(float(v), dtype=torch.bfloat16, requires_grad=True)),
    "strided tensor": lambda v: Own(k=torch.full((1, 3), v)[:, 1]),
    "sparse tensor": lambda v: Own(k=(v * torch.eye(2)).to_sparse()),
    "torch generator": lambda v: Own(k=torch.Generator().manual_seed(v)),
    "weights": lambda v: Own(k=network(v)),
    "layer option": lambda v: Own(k=torch.nn.Sequential(network(1), torch.nn.Dropout(v / 4))),
    "Series": lambda v: jlm.JumpRegression(init=pd.Series([0] * 500 + [v] + [0] * 500)),
    "index": lambda v: Own(k=pd.Series([1, 2], index=[0, v])),
    "DataFrame": lambda v: Own(k=pd.DataFrame({"a": ["p", "q"], "b": [0, v]})),
    "column name": lambda v: Own(k=pd.DataFrame({f"a{v}": [1, 2]})),
    "timestamp": lambda v: Own(k=pd.Timestamp(2020, 1, v)),
    "keyword-only default": lambda v: jlm.RegimeSelector(criterion=penalty(v)),
    "wrapped function": lambda v: Own(k=cache(penalty(v))),
    "slots": lambda v: Own(k=Slotted(v)),
    "enum": lambda v: Own(k=Loss(v)),
    "held fit": lambda v: Own(k=fitted(v)),
}


@pytest.mark.parametrize("kind", SETTINGS)
def test_a_fingerprint_follows_the_setting_and_nothing_else(kind):
    first, again, other = (fingerprint({"e": SETTINGS[kind](value)}) for value in (1, 1, 2))
    assert first == again != other


def test_results_and_caches_are_no_settings():
    assert fingerprint(Own(lambda_=1).fit(None, None)) == fingerprint(Own(lambda_=1))
    assert fingerprint(fitted(0)) == fingerprint(jlm.SCS(2, random_state=0))
    before = fingerprint(path := Path("a", "b"))
    hash(path)
    assert fingerprint(path) == before


@pytest.mark.parametrize("complete", [True, False])
def test_later_options_count_only_when_they_are_set(complete):
    class SCS(jlm.SCS):
        def __init__(self, n_regimes=2, later="auto"):
            super().__init__(n_regimes)
            self.later = later

    SCS.__qualname__ = "SCS"
    old, new = make_dataclass("Part", ["a"]), make_dataclass("Part", ["a", ("later", object, field(default=None))])
    for values in [(old(1), new(1), new(1, 0)), (jlm.SCS(3), SCS(3), SCS(3, "on"))]:
        before, unset, chosen = (fingerprint(value, complete=complete) for value in values)
        assert before == unset != chosen


def study(path, weight):
    own = Own(lambda_=weight, start=torch.tensor([1.0, 2.0]), groups=pd.Series([0, 1]), net=network(1, depth=0))
    estimators = {"EM": jlm.JumpRegression(), "own": own}
    return jlm.compare(estimators, SCENARIO, 30, 4, random_state=0, batch_size=2, checkpoint=path)


def test_a_version_3_checkpoint_resumes_with_its_own_settings_only(root, tmp_path):
    """Never write the fixture again."""
    path = Path(shutil.copy(root / "tests/fixtures/checkpoint-v3.jsonl", tmp_path))
    stored = json.loads(path.read_text().splitlines()[1])["rows"]
    with pytest.raises(ValueError, match="other estimators"):
        study(path, 2)
    assert study(path, 1).rows["time"][:2].tolist() == [row["time"] for row in stored]


def test_a_version_2_checkpoint_resumes_and_names_what_it_cannot_check(root, tmp_path):
    """Never write the fixture again."""
    path = Path(shutil.copy(root / "tests/fixtures/checkpoint-v2-unseen.jsonl", tmp_path))
    stored = json.loads(path.read_text().splitlines()[1])["rows"]
    estimators = {"EM": jlm.JumpRegression(), "own": Own(lambda_=1, start=torch.tensor([1.0, 2.0]))}
    with pytest.warns(jlm.FitWarning, match="does not record every setting of 'own':"):
        result = jlm.compare(estimators, SCENARIO, 30, 4, random_state=0, checkpoint=path)
    assert result.rows["time"][:2].tolist() == [row["time"] for row in stored]


def test_a_folder_is_no_checkpoint(tmp_path):
    with pytest.raises(ValueError, match="ordinary file"):
        study(tmp_path, 1)
