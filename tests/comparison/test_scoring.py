from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jlm
from jlm.comparison._scoring import scores

N_ROWS = 24


def by_definition(fit, scenario):
    labels, truth, n_found = fit["labels_"], scenario.labels, len(fit["coef_"])
    right = max(
        sum(((labels == k) & (truth == j)).sum() for k, j in enumerate(names[:n_found]))
        for names in permutations(range(4))
    )
    ours, true = ([n for n in range(1, N_ROWS) if some[n] != some[n - 1]] for some in (labels, truth))
    gaps = [min(abs(n - m) for m in [0, N_ROWS, *others]) for own, others in ((ours, true), (true, ours)) for n in own]
    row = {"misclassification": 1 - right / N_ROWS, "switch_error": sum(gaps) / max(1, len(gaps)), "mse": np.nan}
    if n_found == scenario.n_regimes:
        orders = permutations(range(n_found))
        row["mse"] = min(np.square(fit["coef_"][list(order)] - scenario.coef).mean() for order in orders)
    return row | {"n_regimes": n_found}


@given(
    st.integers(1, 3), st.lists(st.tuples(st.integers(1, 4), st.sampled_from([1, 4, N_ROWS])), min_size=1, max_size=5)
)
def test_a_block_of_fits_of_any_orders_is_scored_as_each_is_by_definition(n_regimes, shapes):
    scenario, rng = jlm.datasets.random_system(n_regimes, 1, 2, N_ROWS, random_state=0), np.random.default_rng(0)
    fits = [
        {"coef_": rng.normal(size=(k, 2, 1)), "labels_": rng.integers(-1, k, N_ROWS // dwell).repeat(dwell)}
        for k, dwell in shapes
    ]
    for fit, row in zip(fits, scores(fits, scenario), strict=True):
        expected = by_definition(fit, scenario)
        assert {name: row[name] for name in expected} == pytest.approx(expected, nan_ok=True)
