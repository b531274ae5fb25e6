from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jlm.initializers import Design


def design_of(X, y):
    return Design(np.column_stack([X, np.ones(len(X))]), y[:, None], X)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 1000))
def test_a_cut_is_the_best_of_all(seed):
    x, y = np.random.default_rng(seed).normal(size=(2, 14))
    order = np.argsort(x)

    def squares(edges):
        return sum(np.polyfit(x[own], y[own], 1, full=True)[1].sum() for own in np.split(order, edges))

    least = min(squares(edges) for edges in combinations(range(3, 12), 2) if edges[1] - edges[0] >= 3)
    cut = design_of(x[:, None], y).cut(x, 2, min_rows=3)
    assert cut.fall == pytest.approx(squares([]) - least)
    assert (np.diff(cut.labels[order]) >= 0).all()


@pytest.mark.parametrize("shape", ["kinks", "stairs"])
def test_slabs_are_found_from_labels_that_say_nothing(shape):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 4))
    position = X @ [0.5, -0.5, 0.7, 0.1]
    truth = np.digitize(position, [-0.4, 0.5])
    y = np.abs(position + 0.4) + np.abs(position - 0.5) + X[:, 0] if shape == "kinks" else 3.0 * truth
    labels = design_of(X, y + rng.normal(0, 0.05, 2000)).slabs(rng.integers(3, size=2000), 3).labels
    assert max(np.mean(labels == truth), np.mean(labels == 2 - truth)) > 0.93


def test_too_few_rows_give_no_cut():
    x = np.arange(5.0)
    assert design_of(x[:, None], x).cut(x, 1, min_rows=3) is None
