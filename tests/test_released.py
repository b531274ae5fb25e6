"""What worked with a release must go on working. The releases wrote fixtures/released*; never write those again."""

import argparse
import dataclasses
import inspect
import json
import pickle
import pkgutil
import re
import shutil
import subprocess
import sys
from importlib import import_module
from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import BaseEstimator, clone

import jlm
from jlm.cli._arguments import parser

pytestmark = pytest.mark.filterwarnings(
    "ignore::jlm.FitWarning", "ignore::sklearn.exceptions.InconsistentVersionWarning", "error:.* failed in .* trials"
)

FIXTURES, RELEASES = Path(__file__).parent / "fixtures", ("released", "released-2", "released-3")
RELEASED = FIXTURES / RELEASES[0]


def read(name, release=RELEASES[0]):
    return json.loads((FIXTURES / release / f"{name}.json").read_text(encoding="utf-8"))


def of_every_release(name, section=None):
    """The entries of each release's file, by (release, key)."""
    files = {release: read(name, release) for release in RELEASES}
    return {(r, key): entry for r, file in files.items() for key, entry in (file[section] if section else file).items()}


def assert_close(found, expected, precision=1e-7):
    assert set(expected) <= set(found)
    for name, value in expected.items():
        value = np.asarray(value)
        if value.dtype.kind == "f":
            # An entry near zero is held to the scale of its array.
            scale = np.abs(value[np.isfinite(value)]).max(initial=0)
            ours = found[name]
            # Errors and biases are small differences of Θs, so they are held as closely as a Θ of size 1 is. Whether EM
            # takes a last step that gains 1e-13 depends on rounding, and moves Θ by 1e-8.
            if "mse" in name:
                ours, value, scale = np.sqrt(ours), np.sqrt(value), max(scale**0.5, 1.0)
            scale = max(scale, 1.0) if "bias" in name else scale
            assert_allclose(ours, value, rtol=1e-6, atol=precision * scale, err_msg=name)
        else:
            assert_array_equal(found[name], value, err_msg=name)


# Two regimes that take turns, eight rows at a time, and that the sign of the first input tells apart.
X, Y, LABELS = (np.array(read("rows")[name]) for name in ("X", "Y", "labels"))
DAMAGED = Y.copy()
DAMAGED[::16] += [9, -7]
DAMAGED[5::9, 1] = np.nan


# Pickles

PICKLES = of_every_release("pickles")


def unpickle(release, kind):
    return pickle.loads((FIXTURES / release / f"pickles/{kind}.pkl").read_bytes())


def given_to(kind):
    """What the fit of a pickled estimator took besides X and Y."""
    return {
        "clairvoyant": {"labels": LABELS},
        "labelled": {"labels": np.where(np.arange(len(X)) % 5, -1, LABELS)},
        "weighted": {"sample_weight": 1.0 + np.arange(len(X)) % 3},
        "sequences": {"lengths": [20, len(X) - 20]},
    }.get(kind, {})


def rows_of(kind):
    return X, {"damaged": DAMAGED, "algebraic": Y[:, 0]}.get(kind, Y)


def numeric_columns(table):
    return {name: table[name] for name in table if table[name].dtype.kind in "fib" and "time" not in name}


def answers(item, kind=""):
    """The numbers that an object gives through its public interface."""
    x, y = rows_of(kind)
    if kind == "unfitted":
        return {"coef": clone(item).fit(x, y).coef_}
    if kind == "pipeline":
        return {"coef": item[-1].coef_, "predict": item.predict(x[:6])}
    if isinstance(item, jlm.JumpEstimator | jlm.JumpLinearModel):
        found = {
            "coef": getattr(item, "model_", item).coef,
            "predict": item.predict(x[:6]),
            "log_likelihood": item.log_likelihood(x, y),
            "regimes": item.predict_regimes(x, y),
        }
        if isinstance(item, jlm.JumpEstimator):
            found |= {"intercept": item.intercept_, "n_parameters": item.n_parameters_, "bic": item.bic(x, y)}
        if isinstance(item, jlm.JumpRegression) and item.method == "em":
            found["stderr"] = item.standard_errors(x, y, **given_to(kind)).coef
        return found
    if isinstance(item, jlm.Scenario):
        return {"coef": item.coef, "Y": item.sample(20, 0).Y[:6]}
    if isinstance(item, jlm.Data):
        return {"labels": item.labels, "log_likelihood": item.model.log_likelihood(item.X, item.Y)}
    if isinstance(item, jlm.Selection):
        return {"n_regimes": item.n_regimes, "coef": item.best_estimator.coef_} | numeric_columns(item.table)
    if isinstance(item, jlm.Comparison):
        return numeric_columns(item.summary()) | {"trial_mse": item.rows["mse"]}
    if isinstance(item, jlm.Lagged):
        return {"X": item.X[:6], "index": item.index, "response": item.impulse_response([[[1.0, 0.5, 0.2]]], 4)}
    values = {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}
    return {name: value[:6] for name, value in values.items() if isinstance(value, np.ndarray)}


@pytest.mark.parametrize(("release", "kind"), PICKLES)
def test_a_pickle_gives_what_it_gave_and_can_be_pickled_again(release, kind):
    item = unpickle(release, kind)
    assert type(item).__name__ == PICKLES[release, kind]["type"]
    assert repr(item)
    assert str(item)
    assert_close(answers(item, kind), PICKLES[release, kind]["answers"])
    assert_close(answers(pickle.loads(pickle.dumps(item)), kind), PICKLES[release, kind]["answers"])
    if isinstance(item, jlm.JumpRegression) and kind != "unfitted":
        assert "regime" in item.summary(*rows_of(kind), **given_to(kind)).lower()


@pytest.mark.parametrize(("release", "kind"), [key for key, entry in PICKLES.items() if entry["estimator"]])
def test_a_pickled_estimator_can_be_cloned_and_refitted(release, kind):
    item = unpickle(release, kind)
    assert isinstance(item, BaseEstimator)
    unpickled_inputs = item.model_.input_model if hasattr(item, "model_") else None
    assert repr(clone(item)) == repr(item)
    item.fit(*rows_of(kind), **given_to(kind))
    last, coef = item[-1] if kind == "pipeline" else item, PICKLES[release, kind]["answers"]["coef"]
    if isinstance(unpickled_inputs, jlm.MixtureInputs):  # Other components may win, and move Θ a little.
        assert_allclose(last.coef_, coef, atol=0.005)
    else:
        assert_close({"coef": last.coef_}, {"coef": coef})


@pytest.mark.parametrize(("release", "kind"), [key for key, entry in PICKLES.items() if entry["saves"]])
def test_a_pickle_can_be_saved(release, kind, tmp_path):
    jlm.save(unpickle(release, kind), tmp_path / "model.json")
    assert_close(answers(jlm.load(tmp_path / "model.json"), kind), PICKLES[release, kind]["answers"])


@pytest.mark.parametrize(("release", "kind"), [(r, k) for r, k in PICKLES if (FIXTURES / r / f"{k}.json").exists()])
def test_a_saved_file_gives_what_it_gave(release, kind):
    assert_close(answers(jlm.load(FIXTURES / release / f"{kind}.json"), kind), PICKLES[release, kind]["answers"])


def test_a_pickled_lagged_system_gives_what_it_gave():
    assert_allclose(unpickle("released-3", "lagged").denoise(X, Y), read("lagged-denoised", "released-3"), rtol=1e-8)


def test_each_pickle_loads_before_jlm_is_imported(root, tmp_path):
    """Pickles that name the same modules in the same order are one case."""
    script = """if True:
        import pathlib, pickle, sys
        for path in sys.argv[2:]:
            for name in [name for name in sys.modules if name.partition(".")[0] == "jlm"]:
                del sys.modules[name]
            print(type(pickle.loads(pathlib.Path(path).read_bytes())).__name__)
            sys.pycache_prefix, sys.dont_write_bytecode = sys.argv[1], False  # So that the next import is quick.
    """
    types = {FIXTURES / release / f"pickles/{kind}.pkl": entry["type"] for (release, kind), entry in PICKLES.items()}
    paths = list({tuple(re.findall(rb"jlm\.[a-z_.]+", path.read_bytes())): path for path in types}.values())
    command = [sys.executable, "-c", script, tmp_path, *paths]
    run = subprocess.run(command, cwd=root, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    assert run.stdout.split() == [types[path] for path in paths]


# Names, signatures and flags

MODULES, OBJECTS, COMMANDS = (of_every_release("interface", part) for part in ("modules", "objects", "commands"))
# Defaults that may differ from the release's. Results under the old ones are held below, by passing them.
CHOSEN = ("n_regimes", "fit_intercept", "noise_ratio", "noise", "noise_power", "tails", "outliers")
FREE_DEFAULTS = {("JumpRegression", "input_model"), *product(["JumpRegression", "BayesianJumpRegression"], CHOSEN)}


def parameters(function):
    """[name, kind, repr of the default or None] for each parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def assert_accepts_the_same_calls(function, released):
    current = {name: (place, kind, default) for place, (name, kind, default) in enumerate(parameters(function))}
    for place, (name, kind, default) in enumerate(released):
        where = f"{function.__qualname__}: {name}"
        if kind.startswith("VAR_"):
            assert kind in [entry[1] for entry in current.values()], where
            continue
        assert name in current, where
        new_place, new_kind, new_default = current.pop(name)
        assert new_kind in (kind, "POSITIONAL_OR_KEYWORD"), where
        assert new_place == place or kind == "KEYWORD_ONLY", where
        assert default in (None, new_default) or (function.__name__, name) in FREE_DEFAULTS, where
        assert default is None or new_default is not None, where
    required = [name for name, (_, kind, default) in current.items() if default is None and "VAR_" not in kind]
    assert required == [], function.__qualname__


@pytest.mark.parametrize(("release", "module"), MODULES)
def test_public_names_remain(release, module):
    found = import_module(module)
    for name in MODULES[release, module]:
        assert name in found.__all__
        assert getattr(found, name) is not None


@pytest.mark.parametrize(("release", "name"), OBJECTS)
def test_released_calls_are_accepted(release, name):
    item, released = pkgutil.resolve_name(name), OBJECTS[release, name]
    if "parameters" in released:
        assert_accepts_the_same_calls(item, released["parameters"])
    for method, signature in released.get("methods", {}).items():
        assert_accepts_the_same_calls(getattr(item, method), signature)
    fields = [field.name for field in dataclasses.fields(item)] if dataclasses.is_dataclass(item) else []
    assert [field for field in released.get("fields", []) if field not in fields] == []
    assert [name for name in released.get("properties", []) if name not in [*dir(item), *fields]] == []


def flags(command, name="jlm"):
    """For the command and each subcommand, what its flags and positional arguments accept."""
    found = {name: {}}
    for action in command._actions:
        if isinstance(action, argparse._SubParsersAction):
            for word, subcommand in action.choices.items():
                found |= flags(subcommand, f"{name} {word}")
            continue
        for flag in action.option_strings or [f"positional {sum(key[0] != '-' for key in found[name])}"]:
            found[name][flag] = {key: getattr(action, key) for key in ("nargs", "required", "default", "choices")}
    return found


@pytest.mark.parametrize(("release", "command"), COMMANDS)
def test_released_flags_are_accepted(release, command):
    current = flags(parser())[command]
    for flag, released in COMMANDS[release, command].items():
        now = current.pop(flag)
        assert json.dumps([now["nargs"], now["default"]]) == json.dumps([released["nargs"], released["default"]]), flag
        assert now["required"] <= released["required"], flag
        assert now["choices"] is None or (released["choices"] and set(released["choices"]) <= set(now["choices"])), flag
    assert [flag for flag, added in current.items() if added["required"]] == []


# The manual

_, *PARTS = re.split(r"^#### (\S+)\n", (RELEASED / "manual.txt").read_text(encoding="utf-8"), flags=re.MULTILINE)
BLOCKS = list(zip(PARTS[::2], PARTS[1::2], strict=True))


@pytest.mark.parametrize("page", dict(BLOCKS))
def test_the_released_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    try:
        for block in (block for source, block in BLOCKS if source == page):
            exec(block, namespace)
    finally:
        plt.close("all")
    assert "jlm" in namespace


# A checkpoint


def tent_study(checkpoint):
    """The input decides the regime, so the rows depend on `input_model`, which the call leaves at its default."""
    inputs = np.random.default_rng(0).uniform(0, 2, (120, 1))
    tent = jlm.Scenario([[[1.0]], [[-1.0]]], inputs, (inputs[:, 0] > 1).astype(int), intercept=[[0.0], [2.0]])
    estimators = {"EM": jlm.JumpRegression(2), "affine": jlm.JumpRegression(2, fit_intercept=True), "SCS": jlm.SCS(2)}
    return jlm.compare(
        estimators, tent, [20, 30], 4, random_state=0, batch_size=2, checkpoint=checkpoint, verbose=False
    )


def test_a_half_finished_study_resumes_to_the_released_rows(tmp_path):
    path = shutil.copy(RELEASED / "checkpoint.jsonl", tmp_path)
    blocks = [json.loads(line) for line in Path(path).read_text().splitlines()[1:]]
    rows = tent_study(path).rows
    # The rows that were left run from other starts now, and along this flat likelihood EM stops 2e-6 from where it did.
    assert_close(rows, read("checkpoint-rows"), 1e-5)
    assert {row["time"] for block in blocks for row in block["rows"]} <= set(rows["time"])
    assert_close(tent_study(path).rows, rows)


def test_a_study_of_the_third_release_resumes_under_its_defaults(tmp_path):
    """Its lines have offsets, which that release did not fit."""
    path = shutil.copy(FIXTURES / "released-3/checkpoint.jsonl", tmp_path)
    scenario = jlm.datasets.random_system(2, 1, 1, 60, intercept=True, random_state=0)
    estimators = {
        "EM": jlm.JumpRegression(2),
        "selector": jlm.RegimeSelector(candidates=(1, 2)),
        "posterior": jlm.BayesianJumpRegression(2, n_draws=100),
    }
    result = jlm.compare(estimators, scenario, 25, 4, random_state=0, batch_size=2, checkpoint=path, verbose=False)
    assert_close(result.rows, read("checkpoint-rows", "released-3"), 1e-5)
    with pytest.raises(ValueError, match='meant n_regimes=2 and assume="paper"'):
        jlm.compare(estimators | {"EM": jlm.JumpRegression()}, scenario, 25, 4, random_state=0, checkpoint=path)


# Results


def regression(n_regimes=2, **options):
    return jlm.JumpRegression(
        n_regimes, assume="paper", **{"input_model": "shared", "tol": 1e-11, "random_state": 0} | options
    )


def fit(kind="", **options):
    return lambda: answers(regression(**options).fit(*rows_of(kind), **given_to(kind)), kind)


def choice(criterion):
    return lambda: answers(jlm.select_n_regimes(regression(), X, Y, [1, 2], criterion, n_folds=3, random_state=0))


def study():
    estimators = {
        "EM": regression(),
        "hard": regression(method="hard"),
        "Markov": regression(switching="markov"),
        "auto": regression("auto", max_regimes=2),
        "SCS": jlm.SCS(2),
    }
    return answers(
        jlm.compare(estimators, jlm.datasets.siso_jump(120, dwell=20, random_state=0), 35, 4, random_state=0)
    )


def normal_intervals():
    """The release made no allowance for degrees of freedom, so that is taken out again."""
    est = regression().fit(X, Y)
    found, dof = answers(est.confidence_intervals(X, Y, 0.9)), Y.size - est.coef_.size
    widening = stats.t.ppf(0.95, dof) / stats.norm.ppf(0.95) * np.sqrt(Y.size / dof)
    centre = np.mean(found["coef"], -1, keepdims=True)
    return found | {"coef": centre + (found["coef"] - centre) / widening}


CASES = {
    "shared": fit(),
    "per_regime": fit(noise="per_regime", input_model="per_regime", fit_intercept=True),
    "per_channel": fit(noise="per_channel"),
    "known_noise": fit(noise=jlm.Noise(2e-3, [2e-3, 3e-3])),
    "exact_inputs": fit(noise_ratio=0, fit_intercept=True),
    "prior": fit("weighted", weight_prior=4),
    "labelled": fit("labelled"),
    "markov": fit("sequences", switching="markov", initial="stationary"),
    "kernel_gate": fit(switching="input"),
    "linear_gate": fit(switching="input", gate="linear"),
    "damaged": fit("damaged", outliers=True, missing="marginalize"),
    "hard": fit(method="hard"),
    "auto": fit(n_regimes="auto", max_regimes=3),
    "auto_markov": fit(n_regimes="auto", max_regimes=3, switching="markov"),
    "sandwich": lambda: answers(regression().fit(X, Y).standard_errors(X, Y, "sandwich")),
    "intervals": normal_intervals,
    "bic": choice("bic"),
    "icl": choice("icl"),
    "cv": choice("cv"),
    "scs": lambda: answers(jlm.SCS(2, random_state=0).fit(X, Y)),
    "joint_ml": lambda: answers(jlm.joint_ml(X, Y, LABELS, fit_intercept=True)),
    "study": study,
}


@pytest.mark.parametrize("case", CASES)
def test_results_are_those_of_the_release(case):
    # The folds are drawn after the search, which takes other random numbers than it did.
    expected = {name: value for name, value in read("results")[case].items() if not name.startswith("cv_")}
    assert_close(CASES[case](), expected)
