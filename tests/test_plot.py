import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jlm
from jlm.datasets import chessboard, siso_jump
from tests.helpers import paper_model

NAME = r"_cost in $\undefined$"


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    figure.canvas.draw()
    plt.close(figure)


@pytest.fixture(scope="module")
def study():
    scenarios = {n: siso_jump(n, random_state=0) for n in (50, 100)}
    return jlm.compare({NAME: jlm.SCS(2), "one": paper_model(1)}, scenarios, [40, 30], 5, random_state=0)


@pytest.mark.parametrize(
    ("metric", "column"), [("mse",) * 2, ("bias",) * 2, ("misclassification",) * 2, ("detection", "right_n_regimes")]
)
def test_curves_are_the_summary_and_names_stay_text(study, metric, column, ax):
    assert study.plot(metric, ax) is ax
    assert_allclose(ax.lines[0].get_xydata(), np.column_stack([[30, 40], study.summary()[column][[2, 0]]]))
    assert ax.get_legend().get_texts()[0].get_text() == r" _cost in \$\undefined\$, 50"


def test_a_sweep_over_n_with_its_bound(study, ax):
    jlm.plot.mse(study, regime=1, entry=(0, 0), x="n_samples", ax=ax)
    rows = pd.DataFrame(study.summary("entry")).query("regime == 1 and snr_db == 40 and estimator == 'one'")
    bound = next(line for line in ax.lines if line.get_label() == "clairvoyant bound, 40 dB")
    assert_allclose(bound.get_xydata(), rows[["n_samples", "crb"]])


def test_the_distribution_of_k(study, ax):
    assert [bar.get_height() for bar in jlm.plot.chosen_n_regimes(study, "one", ax=ax).patches] == [1] * 4 + [0] * 4


def test_regime_lines_have_the_fitted_slopes(ax):
    data = chessboard(320, random_state=0).sample(30, 0)
    X = pd.DataFrame(data.X, columns=["a", NAME])
    fit = paper_model().fit(X, data.Y)
    jlm.plot.regimes(fit, X, data.Y, input=1, output=0, ax=ax)
    assert_allclose([np.polyfit(*line.get_data(), 1)[0] for line in ax.lines], fit.coef_[:, 0, 1])
    assert sum(len(points.get_offsets()) for points in ax.collections) == 320


def test_regions_show_the_board(ax):
    data = chessboard(320, n_cells=2, random_state=0).sample(30, 0)
    image = jlm.plot.regions(paper_model(switching="input").fit(data.X, data.Y), data.X, ax=ax).images[0]
    assert image.get_array()[50::100, 50::100].tolist() == [[0, 1], [1, 0]]


def test_regions_colour_the_rows_that_are_given(ax):
    data = chessboard(320, n_cells=2, random_state=0).sample(15, 0)
    fit = paper_model(switching="input", input_model="shared", random_state=0).fit(data.X, data.Y)
    X, Y = (rows[np.random.default_rng(0).permutation(320)] for rows in (data.X, data.Y))
    assert (fit.predict_regimes(X) != fit.predict_regimes(X, Y)).any()
    for given in [(X,), (X, Y)]:
        ax.clear()
        first = jlm.plot.regions(fit, *given, ax=ax).collections[0]
        assert_allclose(first.get_offsets(), X[fit.predict_regimes(*given) == 0])


def test_the_sorted_affinity_is_block_diagonal_without_noise(ax):
    data = siso_jump(60, random_state=0).sample(np.inf)
    image = jlm.plot.affinity(jlm.SCS(2).fit(data.X, data.Y), data.X, data.Y, ax=ax).images[0].get_array()
    assert image[:30, 30:].max() < 1e-12 < image[:30, :30].min()


def test_probabilities_and_convergence(ax):
    data = siso_jump(dwell=100, random_state=0).sample(30, 0)
    fit = paper_model(switching="markov").fit(data.X, data.Y)
    first = jlm.plot.probabilities(fit, data.X, data.Y, true_labels=data.labels, ax=ax).collections[0].get_paths()[0]
    assert first.contains_points([(50, 0.5), (150, 0.5)]).tolist() == [True, False]
    assert_allclose(jlm.plot.convergence(fit, ax=ax.twinx()).lines[0].get_ydata(), fit.history_[-1] - fit.history_[:-1])
