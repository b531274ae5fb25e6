import numpy as np
import pytest
import torch
from scipy.cluster.vq import vq

from jlm.initializers import assign


@pytest.mark.parametrize("n_columns", [1, 3])
@pytest.mark.parametrize("n_centers", [1, 2, 7])
def test_each_point_goes_to_its_nearest_centre(n_columns, n_centers):
    rng = np.random.default_rng(0)
    points, centers = rng.normal(size=(2, n_columns, 50)), rng.normal(size=(2, 3, n_centers, n_columns))
    expected = [[vq(own.T, start)[0].tolist() for start in starts] for own, starts in zip(points, centers, strict=True)]
    assert assign(torch.tensor(points), torch.tensor(centers)).tolist() == expected
