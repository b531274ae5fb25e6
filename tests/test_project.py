"""The examples and the manual's code run."""

import re
import runpy
import shlex
import sys
from importlib.metadata import version
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jlm
from jlm.cli import main
from tests.helpers import n_mislabelled

pytestmark = pytest.mark.filterwarnings("ignore::jlm.FitWarning", "error:.* failed in .* trials")

ROOT = Path(__file__).parents[1]
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if "```python" in page.read_text()]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    yield
    plt.close("all")


def run_script(monkeypatch, path, *arguments):
    monkeypatch.syspath_prepend(path.parent)
    monkeypatch.setattr(sys, "argv", [path.name, "--quick", *arguments])
    runpy.run_path(str(path), run_name="__main__")


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/[a-z]*.py")), ids=lambda path: path.stem)
def test_examples(script, monkeypatch, tmp_path):
    run_script(monkeypatch, script)
    assert list(tmp_path.glob("output/*.png"))


@pytest.mark.parametrize(
    ("script", "cases", "expected"),
    [
        ("accuracy", ["markov"], "mislabelled"),
        ("advice", ["mismatches"], "Over all"),
        ("baseband", ["channels"], "K right"),
        ("drawn", ["steps_and_tents"], "wrong and silent"),
        ("epochs", ["number"], "five slopes"),
        ("first_fits", ["papers_model"], "the default's MSE"),
        ("inputs", ["shapes", "generated"], "the worst is"),
        ("pieces", ["exact"], "saw: MSE"),
        ("posterior", ["level", "calibration"], "ranks by fifths"),
        ("signals", ["accuracy"], "labels unknown"),
        ("studies", ["repeated"], "paired intervals cover"),
        ("structure", ["episodes"], "20,000 rows"),
        ("noise", ["outliers"], "50% gross"),
        ("trust", ["silence", "small_samples"], "6 rows"),
        ("speed", ["scs"], "dense affinity"),
    ],
)
def test_benchmarks(script, cases, expected, monkeypatch, capsys):
    run_script(monkeypatch, ROOT / f"examples/benchmarks/{script}.py", *cases)
    assert expected in capsys.readouterr().out


def curves(summary, column):
    return [summary[column][summary["estimator"] == name] for name in dict.fromkeys(summary["estimator"])]


def refine_says(scs, em, data, study, **_):
    assert scs.coef_.ravel() == pytest.approx([0.69, 0.82], abs=0.005)
    assert (abs(em.coef_ - data.model.coef) < abs(scs.coef_ - data.model.coef)).all()
    assert [np.mean(fit.labels_ != data.labels) for fit in (scs, em)] == pytest.approx([0.25, 0.25], abs=0.05)
    lower, upper = em.confidence_intervals(data.X, data.Y).coef.reshape(2, 2).T
    assert ((lower < [0.7, 0.8]) & (upper > [0.7, 0.8])).all()
    by_scs, by_em = curves(study.summary(), "mse_over_crb")
    assert by_em[1] < by_scs[1] / 2
    assert max(by_em[3], by_scs[3]) < 1.5


def detect_says(est, by_bic, posterior, found, **_):
    assert (est.n_regimes_, by_bic.n_regimes_, posterior.n_regimes_, found.n_regimes) == (3, 2, 3, 3)
    assert (posterior.selection_["posterior"][1:] > 0.02).all()
    assert "stays the same" in posterior.summary()
    lower, upper = posterior.confidence_intervals().coef.reshape(3, 2).T
    assert ((lower < [0.4, 0.7, 0.8]) & (upper > [0.4, 0.7, 0.8])).all()


def changes_says(swings, relation, **_):
    assert swings.switch_index_.year.tolist() == [1998, 2003, 2007, 2011, 2018]
    assert swings.model_.noise.output_var.ravel() ** 0.5 == pytest.approx([3.4, 5.6, 2.1, 6, 2.7, 5.4], abs=0.1)
    assert relation.coef_.ravel() == pytest.approx([1, 2.4, 1, 1], abs=0.3)


def pieces_says(est, exact, plane, X, y, **_):
    lower, upper = np.vstack([est.confidence_intervals(X, y).coef.reshape(2, 2), est.threshold_intervals(X, y)]).T
    assert ((lower < [1, 0.1, 6]) & (upper > [1, 0.1, 6])).all()
    assert exact.confidence_intervals(X, y).coef[0, 0, 0, 1] < 1
    assert plane.borders_[0] == pytest.approx([-0.5, 1, 1], abs=0.15)


def compare_says(summary, study, **_):
    scs, algebraic, local, em, mine = curves(summary, "mse_over_crb")
    assert max(*scs[1:], *em[1:]) < 1.5 < min(*algebraic, *local)
    assert min(mine[:3]) > 10
    assert min(curves(summary, "misclassification")[-1][:2]) > 0.4
    paired = study.paired("SCS", "EM")
    assert 1.5 < paired["difference"][0] / paired["difference_se"][0] < 3


def diagnose_says(birds, X, Y, first, last, **_):
    before, after = (fit.diagnose(X, Y) for fit in (first, last))
    assert (before["check"][0], before["verdict"][0], "gross" in after["verdict"]) == (
        "unequal outputs",
        "gross",
        False,
    )
    assert (last.chosen_["fit_intercept"], last.chosen_["noise_ratio"], last.chosen_["noise"]) == (True, 0, "full")
    species = birds.species
    assert n_mislabelled(last.labels_, species) < 0.03 * 342 < 0.2 * 342 < n_mislabelled(first.labels_, species)


# What a tutorial's text says of its results, checked on the variables that its code leaves.
CLAIMS = {
    "refine": refine_says,
    "detect": detect_says,
    "compare": compare_says,
    "diagnose": diagnose_says,
    "changes": changes_says,
    "pieces": pieces_says,
}


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_python_in_the_manual(page):
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(block, namespace)
    assert "jlm" in namespace
    if page.parent.name == "tutorials":
        CLAIMS[page.stem](**namespace)


def test_a_tutorials_picture_is_drawn_by_the_code_above_it(tmp_path):
    draw = runpy.run_path(str(ROOT / "docs/tutorials/draw.py"))["draw"]
    code = "```python\nimport matplotlib.pyplot as plt\nplt.subplots(facecolor='red')\n```\n"
    (page := tmp_path / "page.md").write_text(f"{code}![drawn](a.png)\n![not drawn](b.png)\n")
    with pytest.raises(ValueError, match=r"draws b\.png"):
        draw(page)
    assert plt.imread(tmp_path / "a.png")[0, 0, :3] == pytest.approx([1, 0, 0], abs=0.05)


def test_commands_in_the_manual():
    commands = re.findall(
        r"^jlm ((?:fit|apply) examples.*|apply \S+ examples.*)",
        (ROOT / "docs/command.md").read_text().replace("\\\n", ""),
        re.MULTILINE,
    )
    assert [main(shlex.split(command)) for command in commands] == [0, 0]


def test_every_public_name_loads():
    assert all(getattr(jlm, name) for name in jlm.__all__)
    assert jlm.__version__ == version("jlm-toolkit")
